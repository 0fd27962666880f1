"""`kcor sensitivity`."""

from typing import TYPE_CHECKING

from ...settings import Settings
from ..options import Inputs, NoReport, OutFolder, with_settings
from ..printing import show_table

if TYPE_CHECKING:
    from ...robustness.sensitivity import Sensitivity


@with_settings
def sensitivity(
    inputs: Inputs, out: OutFolder, settings: Settings, no_report: NoReport = False
) -> None:
    """Run a sensitivity analysis, which changes one choice at a time.

    \b
    Examples:
      kcor sensitivity cohorts.csv.gz --preset czech --enroll 2021-24 --out out
      kcor sensitivity people.csv --preset czech --replicates 0 --out out
    """
    from ...inputs import read_with_censoring
    from ...report.pages.sensitivity_page import write_sensitivity_page
    from ...results.owners import SENSITIVITY
    from ...robustness.sensitivity import sensitivity as vary
    from ..pipeline import read_show_save, refresh_run_page

    read_show_save(
        SENSITIVITY,
        inputs,
        settings,
        out,
        reader=read_with_censoring,
        analyse=vary,
        show=_show,
        extras=None if no_report else write_sensitivity_page,
    )
    if not no_report:
        refresh_run_page(out, inputs)


def _show(result: "Sensitivity") -> None:
    from ...report.text import sensitivity_tables as text
    from ...report.text.robustness_parts import (
        contrast_heading,
        headline,
        left_out_table,
        of_enrollment,
    )
    from ...results.result import table_of

    for each in result.run["enrollments"]:
        ranges, variants, thinning, acute = (
            headline(of_enrollment(table_of(result, name), each["enrollment"]))
            for name in ("ranges", "variants", "thinning", "acute")
        )
        show_table(text.range_table(ranges), f"{contrast_heading(ranges)}. {text.RANGES}")
        if len(result.run["enrollments"]) == 1:
            show_table(text.analysis_table(variants.filter(stratum=ranges["stratum"][-1])))
            show_table(text.thinning_table(thinning), text.THINNING)
            show_table(text.acute_table(acute), text.ACUTE)
            show_table(text.next_dose_table(variants), text.NEXT_DOSE)
    show_table(left_out_table(result.left_out))
