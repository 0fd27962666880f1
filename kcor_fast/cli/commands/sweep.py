"""`kcor sweep`."""

from pathlib import Path
from typing import Annotated

import typer

from ..accounting import show_warnings
from ..options import Jobs, OutFolder
from ..printing import show_table

Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster instead.")
]


def sweep(
    grid: Annotated[
        Path,
        typer.Argument(metavar="GRID.yaml", help="The scenario, the settings and what varies."),
    ],
    out: OutFolder,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
) -> None:
    """Simulate and analyse a grid of scenarios and settings. Run it again to resume.

    Where a scenario has an effect, it also prints the power.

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
    from ...report.text.study_tables import sweep_tables, sweep_warnings
    from ...simulation.sweeps.run import run_sweep

    tables = run_sweep(grid, out, jobs, scheduler)
    for table in sweep_tables(tables, most=40):
        show_table(table.block, table.title)
    show_warnings(sweep_warnings(tables))
    print(f"\nWrote results.parquet, summary.csv and failures.csv to {out}")
