"""`kcor simulate`, `kcor sweep` and `kcor synth`."""

from pathlib import Path
from typing import Annotated

import typer

from ..core import limits
from .options import Figures, Jobs, NoReport, OutFolder
from .terminal import say, show, show_warnings, show_written

Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster instead.")
]


def simulate(
    names: Annotated[
        list[str] | None,
        typer.Argument(metavar="STUDY...", help="Studies to run, or all. Without any, list them."),
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Folder for the results.")] = None,
    seed: Annotated[
        int, typer.Option(metavar="N", min=0, max=2**64 - 1, help="Seed of the random numbers.")
    ] = 42,
    data_sets: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=2, max=5000, help="Data sets for each case. Default: the study's own."
        ),
    ] = None,
    jobs: Jobs = None,
    no_report: NoReport = False,
) -> None:
    """Run simulation studies whose truth is known, and compare with the papers.

    \b
    Examples:
      kcor simulate list
      kcor simulate cox-null --out studies
      kcor simulate all --out studies --seed 7
    """
    from ..report.simulation import list_document, save_study_report, study_document
    from ..simulation.catalog import find_studies

    if not names or names == ["list"]:
        show(list_document())
        return
    studies = find_studies(names)
    if out is None:
        raise typer.BadParameter("name a folder for the results.", param_hint="--out")

    from ..results.saving import SIMULATE, saving, study_of
    from ..simulation.studies import run_studies

    def of_another_study(name: str) -> bool:
        return name != "report.html" and study_of(name) not in {each.name for each in studies}

    with saving(out, SIMULATE, (), of_another_study) as staged:
        results = run_studies(studies, seed=seed, jobs=jobs, data_sets=data_sets)
        for result in results:
            result.save(staged.path)
        if not no_report:
            save_study_report(results, staged.path, jobs)
    show(study_document(results))
    print(f"Wrote the results to {out}")
    if others := sorted(set(map(study_of, staged.kept))):
        say(f"Warning: from an earlier run, and not part of this one: {', '.join(others)}.")


def sweep(
    grid: Annotated[
        Path,
        typer.Argument(metavar="GRID.yaml", help="The scenario, the settings and what varies."),
    ],
    out: OutFolder,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    no_report: NoReport = False,
    figures: Figures = None,
) -> None:
    """Simulate and analyse a grid of scenarios and settings.

    Run it again to resume, also with more repetitions or more values. Where a scenario has an
    effect, it also prints the power.

    \b
    A grid:
      scenario: registry-null
      vary:
        scenario.people: [20000, 200000]
        settings.method: [v7.5, mle]
      repetitions: 200

    \b
    Examples:
      kcor sweep examples/grid.yaml --out sweep
      kcor sweep examples/grid.yaml --out sweep --scheduler tcp://127.0.0.1:8786
    """
    from ..report.sweep import SweepReport
    from ..simulation.sweep import run_sweep

    def draw(folder: Path) -> None:
        if figures or not no_report:
            SweepReport(folder).write(folder, not no_report, figures, jobs)

    written = run_sweep(grid, out, jobs, scheduler, draw)
    report = SweepReport(out)
    show(report.document())
    show_warnings(report.warnings())
    show_written(out, written)


def redraw_sweep(folder: Path, xlsx: bool, figures: str | None, jobs: int | None) -> None:
    """`kcor report` of a sweep's folder."""
    from ..report import FIGURES
    from ..report.sweep import SweepReport
    from ..results.saving import SWEEP, saving

    if xlsx:
        raise typer.BadParameter("a sweep has no workbook. Open summary.csv.", param_hint="--xlsx")
    with saving(folder, SWEEP, (), lambda x: not (figures and x.startswith(FIGURES))) as staged:
        SweepReport(folder).write(staged.path, True, figures, jobs)
    show_written(folder, staged.written)


def synth(
    people: Annotated[
        int, typer.Option(metavar="N", min=1, max=limits.MAX_PEOPLE, help="How many people.")
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .csv or .csv.gz file.")],
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="Seed of the random numbers.")] = 0,
    effect: Annotated[
        list[str] | None,
        typer.Option(
            metavar="LEVEL=FACTOR@FROM:TO",
            help="In these weeks, multiply the hazard of those who have LEVEL doses (0 to 2) "
            "in week 2021-24. Repeatable. Default: no effect.",
        ),
    ] = None,
) -> None:
    """Write a synthetic registry in the Czech layout, with a known effect or none.

    \b
    Examples:
      kcor synth --people 1000000 --out people.csv
      kcor synth --people 1000000 --out harm.csv.gz --effect 2=1.2@2021-40:2022-20
      kcor run people.csv --preset czech --enroll 2021-24 --wave none --out out
    """
    from ..simulation.synthetic import Effect, write_registry

    rows = write_registry(out, people, seed, [Effect.parse(text) for text in effect or []])
    print(f"Wrote {out}: {people:,} people in {rows:,} rows.")
