"""`kcor demo`."""

from pathlib import Path
from typing import Annotated

import typer

from ..options import Jobs, NoReport, OutFolder
from ..terminal import show_written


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
    from ...report import write_extras
    from ...results.owners import DEMO
    from ...results.result import write_tables
    from ...results.saving import saving
    from ...results.tables import write_csv
    from ...simulation.synthetic.demo import EFFECTS, PEOPLE, run_demo
    from ..summary import show_beside_truth

    print(f"{PEOPLE:,} synthetic people. The frail take fewer doses. The effects are invented:")
    for effect in EFFECTS:
        print(f"  level {effect.level}: hazard × {effect.multiplier} in {effect.weeks}", flush=True)
    with saving(out, DEMO) as staged:
        result, truth = run_demo(seed, jobs)
        write_tables(result, staged.path)
        write_csv(truth, staged.path / "truth.csv")
        show_beside_truth(result, truth)
        if not no_report:
            from ...report.charts.demo_figure import draw_demo

            draw_demo(result, truth, staged.path)
            write_extras(
                result, staged.path, folder=out, page=True, xlsx=False, figures=None, jobs=jobs
            )
    show_written(out, staged.written)
