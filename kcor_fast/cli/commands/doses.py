"""`kcor doses`."""

from pathlib import Path
from typing import TYPE_CHECKING

from ...settings import Settings
from ..options import Figures, Inputs, NoReport, OutFolder, with_settings
from ..printing import show_table, show_text

if TYPE_CHECKING:
    from ...robustness.doses import Doses

# As many as fit the terminal's width and height.
_MOST_DOSES, _MOST_COHORTS = 4, 6


@with_settings
def doses(
    inputs: Inputs,
    out: OutFolder,
    settings: Settings,
    no_report: NoReport = False,
    figures: Figures = None,
) -> None:
    """Show mortality by the time since each dose, and crossover to later doses.

    It needs the records, with the dates of the doses.

    \b
    Examples:
      kcor doses people.csv --preset czech --enroll 2021-24 --out out
      kcor doses city.csv --enroll 2021-44 --by age --out out \\
        --column death=died --column dose1=first --column dose2=second
    """
    from ...inputs import read_with_histories
    from ...results.owners import DOSES
    from ...robustness.doses import doses_of
    from ..pipeline import read_show_save, refresh_run_page

    def draw(folder: Path, result: "Doses") -> None:
        from ...report.pages.doses_page import write_doses_extras

        write_doses_extras(folder, result, not no_report, figures)

    read_show_save(
        DOSES,
        inputs,
        settings,
        out,
        reader=read_with_histories,
        analyse=doses_of,
        show=_show,
        extras=draw if figures or not no_report else None,
    )
    if not no_report:
        refresh_run_page(out, inputs)


def _show(result: "Doses") -> None:
    from ...cohorts.table import ALL
    from ...report.text import dose_tables as text
    from ...report.text.robustness_parts import of_enrollment

    settings, enrollments = result.run["settings"], result.run["enrollments"]
    every = result.spans.filter(stratum=ALL)
    spans = text.largest(every, "dose", "person_weeks", _MOST_DOSES)
    about = [text.about_since(settings), text.WHO_COUNTS, *text.omission(spans, every, "dose")]
    show_table(text.span_table(spans), " ".join(about))
    print()
    show_text(f"{text.how_to_read(settings['skip'])} {text.DASH}")

    first = enrollments[0]["enrollment"]
    every = of_enrollment(result.crossover, first).filter(stratum=ALL)
    crossover = text.largest(every, "cohort", "at_risk", _MOST_COHORTS)
    about = [text.CROSSOVER, *text.omission(crossover, every, "cohort")]
    if len(enrollments) > 1:
        about.append(f"This is enrollment {first}, the first of {len(enrollments)}.")
    show_table(text.crossover_table(crossover, dict(settings["level_names"])), " ".join(about))
