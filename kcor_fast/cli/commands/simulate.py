"""`kcor simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from ..options import Jobs, NoReport
from ..printing import show_table
from ..terminal import say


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
    from ...report.text.study_tables import list_table, measure_tables, published_tables
    from ...simulation.studies.catalog import find_studies

    if not names or names == ["list"]:
        listed = list_table()
        show_table(listed.block, listed.title)
        return
    studies = find_studies(names)
    if out is None:
        raise typer.BadParameter("name a folder for the results.", param_hint="--out")

    from ...results.owners import SIMULATE, study_of
    from ...results.saving import saving
    from ...simulation.studies.runner import run_studies

    def of_another_study(name: str) -> bool:
        return name != "report.html" and study_of(name) not in {each.name for each in studies}

    with saving(out, SIMULATE, (), of_another_study) as staged:
        results = run_studies(studies, seed=seed, jobs=jobs, data_sets=data_sets)
        for result in results:
            result.save(staged.path)
        if not no_report:
            from ...report.pages.study_page import save_study_report

            save_study_report(results, staged.path, jobs)
    for result in results:
        print(f"\n== {result.study.name}: {result.study.title}")
        for table in (*measure_tables(result), *published_tables(result)):
            show_table(table.block, table.title)
    print(f"\nWrote the results to {out}")
    if others := sorted(set(map(study_of, staged.kept))):
        say(f"Warning: from an earlier run, and not part of this one: {', '.join(others)}.")
