"""`kcor run`, `kcor report`, `kcor demo` and `kcor aggregate`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from ..core.errors import KcorError
from ..settings import Settings
from ..settings.model import require_windows
from .options import Figures, Inputs, Jobs, NoReport, OutFolder, Xlsx, with_settings
from .simulation import redraw_sweep
from .terminal import Verbose, show, show_rows, show_warnings, show_without_counts, show_written


@with_settings
def run(
    inputs: Inputs,
    out: OutFolder,
    settings: Settings,
    full: Annotated[
        bool,
        typer.Option(
            "--full",
            help="Also assess the windows, and run the sensitivity analysis, the controls and the "
            "dose tables. One page and one workbook hold them all.",
        ),
    ] = False,
    verbose: Verbose = False,
    no_report: NoReport = False,
    xlsx: Xlsx = False,
    figures: Figures = None,
    comparators: Annotated[
        bool,
        typer.Option("--comparators", help="Also fit Cox regression and restricted mean survival."),
    ] = False,
) -> None:
    """Compute KCOR curves, confidence intervals and verdicts from records or counts.

    \b
    Examples:
      kcor run cohorts.csv --protocol plan/protocol.yaml --full --out out
      kcor run cohorts.csv --enroll 2021-24 --method mle --quiet-window auto --out out
      kcor run cohorts.csv.gz --preset czech --enroll 2021-24 --out out
      kcor run people.csv --enroll 2021-24 --method mle --out out \\
        --column birth=born --column death=died --column dose1=first \\
        --quiet-window 2021-26:2021-36 --quiet-window 2023-19:2023-40
    """
    from ..inputs.dispatch import read, read_whole
    from ..results.result import write_tables
    from ..results.saving import RUN, files_read, saving

    require_windows(settings)
    settings = settings.replace(comparators=True) if comparators else settings
    with saving(out, RUN, files_read(inputs, settings)) as staged:
        table = (read_whole if full else read)(inputs, settings)
        show_rows(table.provenance)
        # The imports are here so that the engine can load while the input is being read.
        if full:
            from ..robustness.study import analyze_in_full

            result, steps = analyze_in_full(table, settings)
        else:
            from ..analysis.run import analyze

            result, steps = analyze(table, settings), []
        from ..report import study, write_extras
        from ..report.run.page import document
        from ..report.view import unabridged, views

        warnings = dict.fromkeys(x for each in (result, *steps) for x in each.run["warnings"])
        show_warnings(x for x in warnings if x not in table.provenance.warnings)
        for each in (result, *steps):
            write_tables(each, staged.path)
        shown = [unabridged(view) if verbose else view for view in views(result)]
        show(document(shown, study.steps_beside(result.run, staged.path, out)), verbose)
        write_extras(
            result,
            staged.path,
            folder=out,
            page=not no_report,
            xlsx=xlsx or (full and not no_report),
            figures=figures,
            jobs=settings.jobs,
        )
    show_written(out, staged.written)


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run or a sweep.")],
    xlsx: Xlsx = False,
    figures: Figures = None,
    jobs: Jobs = None,
) -> None:
    """Write the page again from a result folder, without the registry.

    \b
    Examples:
      kcor report out
      kcor report out --xlsx --figures pdf
    """
    from ..report import FIGURES, write_extras
    from ..results.result import Result
    from ..results.saving import RUN, SWEEP, run_output, saving

    def still_current(name: str) -> bool:
        return not (figures and name.startswith(f"{FIGURES}/"))

    if (folder / SWEEP.record).exists() and not (folder / RUN.record).exists():
        redraw_sweep(folder, xlsx, figures, jobs)
        return
    with saving(folder, run_output(folder), (), still_current) as staged:
        result = Result.load(folder)
        write_extras(
            result, staged.path, folder=folder, page=True, xlsx=xlsx, figures=figures, jobs=jobs
        )
    show_written(folder, staged.written)


def demo(
    out: OutFolder = Path("kcor-demo"),
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="Seed of the random numbers.")] = 0,
    jobs: Jobs = None,
    no_report: NoReport = False,
) -> None:
    """Analyse a synthetic registry, and show the estimates beside the known truth.

    \b
    Example:
      kcor demo --out kcor-demo
    """
    from ..report import write_extras
    from ..report.run.page import demo_document
    from ..results.result import write_tables
    from ..results.saving import DEMO, saving
    from ..results.table_files import write_csv
    from ..simulation.synthetic import DEMO_EFFECTS, DEMO_PEOPLE, run_demo

    print(f"{DEMO_PEOPLE:,} synthetic people. The frail take fewer doses. Invented effects:")
    for effect in DEMO_EFFECTS:
        print(f"  level {effect.level}: hazard × {effect.multiplier} in {effect.weeks}", flush=True)
    with saving(out, DEMO) as staged:
        result, truth = run_demo(seed, jobs)
        write_tables(result, staged.path)
        write_csv(truth, staged.path / "truth.csv")
        show(demo_document(result, truth))
        if not no_report:
            from ..report.run.curve_charts import draw_demo

            draw_demo(result, truth, staged.path)
            write_extras(
                result, staged.path, folder=out, page=True, xlsx=False, figures=None, jobs=jobs
            )
    show_written(out, staged.written)


class Layout(StrEnum):
    COUNTS = "counts"
    OUTCOMES = "outcomes"
    HAZARDS = "hazards"


@with_settings
def aggregate(
    inputs: Inputs,
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .csv, .parquet or .xlsx file.")],
    settings: Settings,
    layout: Annotated[
        Layout,
        typer.Option(
            metavar="counts|outcomes|hazards",
            help="A KCOR_CMR table, an outcome summary or a hazard summary.",
        ),
    ] = Layout.COUNTS,
    min_count: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=1,
            help="With --layout outcomes: merge weeks until no count is from 1 to N - 1.",
        ),
    ] = None,
) -> None:
    """Write a registry's weekly cohort counts, which `kcor run` reads back.

    \b
    Examples:
      kcor aggregate people.csv --preset czech --out counts.xlsx
      kcor aggregate 'in/*.csv' --enroll 2021-24 --layout outcomes --out sum.csv
      kcor aggregate people.csv --preset czech --enroll 2021-24 \\
        --layout outcomes --min-count 10 --out shared.csv
      kcor aggregate city.csv --enroll 2021-44 --by age --out counts.csv \\
        --column death=died --column dose1=first --column dose2=second
    """
    from ..cohorts.table import one_sided_exclusions
    from ..inputs.export import aggregate_to_file, aggregate_with_min_count
    from ..report.aggregate import merged_document, totals_document

    if min_count is None:
        table = aggregate_to_file(inputs, out, layout.value, settings)
        show_rows(table.provenance)
        show_warnings(one_sided_exclusions(table.enrollments))
        show(totals_document(table))
    elif layout is Layout.OUTCOMES:
        written = aggregate_with_min_count(inputs, out, min_count, settings)
        show_without_counts(written.exact.provenance)
        show(merged_document(written, min_count, settings))
    else:
        raise KcorError("Only an outcome summary can merge weeks. Add --layout outcomes.")
    print(f"Wrote {out}")
    is_converted = settings.time_unit not in (None, "week") and "time" not in dict(settings.columns)
    if is_converted and layout is not Layout.COUNTS:
        print("Its t counts weeks: read it without --time-unit.")
