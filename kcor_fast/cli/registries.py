"""`kcor combine` and `kcor batch`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..core.errors import KcorError
from .options import Figures, Jobs, NoReport, OutFolder
from .simulation import Scheduler
from .terminal import Verbose, say, show, show_warnings, show_written

if TYPE_CHECKING:
    from ..results.combination import Combination

_MOST_WARNINGS = 10


def combine(
    folders: Annotated[
        list[Path],
        typer.Argument(metavar="RESULT...", help="Each registry's estimates.csv, or its folder."),
    ],
    out: OutFolder,
    figures: Figures = None,
    verbose: Verbose = False,
) -> None:
    """Combine the results of separate registries in a random-effects meta-analysis.

    \b
    Example:
      kcor combine north.csv south.csv east/estimates.csv --out together
    """
    from ..registries.combine import combine_results

    show_combination(combine_results(folders, out, figures), out, verbose, page=True)
    if figures:
        print(f"The figures are in {out / 'figures'}.")


def show_combination(combination: "Combination", out: Path, verbose: bool, page: bool) -> None:
    from ..report.combine import document
    from ..results.saving import COMBINE

    warnings = [
        f"{each.name}: {warning}"
        for each in combination.registries
        for warning in (each.details.run["warnings"] if each.details else ())
    ]
    show_warnings(warnings[:_MOST_WARNINGS])
    if len(warnings) > _MOST_WARNINGS:
        say(f"{'combined.html' if page else 'NAME/run.json'} has all {len(warnings):,} warnings.")
    show(document(combination, out), verbose)
    show_written(out, [*COMBINE.always, COMBINE.record, *COMBINE.sometimes * page])


def batch(
    study: Annotated[
        Path, typer.Argument(metavar="STUDY.yaml", help="The registries and their settings.")
    ],
    out: OutFolder,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    no_report: NoReport = False,
    verbose: Verbose = False,
) -> None:
    """Analyse many registries and combine them. Run it again to redo what failed or changed.

    \b
    A study:
      settings: {method: mle, enroll: 2021-24, quiet_windows: [2021-26:2021-36]}
      registries:
        north: {inputs: north.csv}
        south: {inputs: "south/*.parquet", settings: {end: 2024-10}}

    \b
    Examples:
      kcor batch study.yaml --out out
      kcor batch study.yaml --out out --scheduler tcp://127.0.0.1:8786
    """
    from ..registries.batch import run_batch

    combination, faults = run_batch(study, out, jobs, scheduler, not no_report)
    if combination:
        show_combination(combination, out, verbose, not no_report)
        print(f"Each registry's results are in {out / 'NAME'}.")
    if faults:
        raise KcorError("\n".join(faults))
