"""`kcor batch`."""

from pathlib import Path
from typing import Annotated

import typer

from ...core.errors import KcorError
from ..options import Jobs, OutFolder
from .combine import show_combination
from .sweep import Scheduler


def batch(
    study: Annotated[
        Path, typer.Argument(metavar="STUDY.yaml", help="The registries and their settings.")
    ],
    out: OutFolder,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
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
    from ...registries.batch import run_batch

    combination, faults = run_batch(study, out, jobs, scheduler)
    if combination:
        show_combination(combination, out)
        print(f"Each registry's results are in {out / 'NAME'}.")
    if faults:
        raise KcorError("\n".join(faults))
