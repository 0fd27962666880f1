"""The report against the same panels, drawn one by one with pyplot's defaults."""

import io

import matplotlib
import pytest
from joblib.externals.loky import get_reusable_executor
from matplotlib import pyplot

from bench.measure import timed
from kcor_fast import Settings, analyze, read
from kcor_fast.report import write_extras
from kcor_fast.report.run.page import every_chart
from kcor_fast.report.run.plot import add_mark, literal
from kcor_fast.report.view import views


def with_pyplot(panels, kind):
    matplotlib.use("agg")
    for panel in panels:
        figure, axes = pyplot.subplots()
        for mark in panel.marks:
            add_mark(axes, mark)
        for which, scale in (("x", panel.x), ("y", panel.y)):
            axes.set(**{f"{which}scale": "log" if scale.log else "linear"})
            axes.set(**{f"{which}lim": (scale.low, scale.high), f"{which}label": scale.label})
        axes.set_title(literal(panel.title))
        figure.savefig(io.BytesIO(), format=kind)
        pyplot.close(figure)


@pytest.fixture(scope="module")
def national(national_file):
    settings = Settings(preset="czech", enroll="2021-24")
    return analyze(read(national_file, settings), settings)


@pytest.mark.parametrize(("work", "figures"), [("report.html", None), ("PNG figures", "png")])
def test_national_report(work, figures, national, benchmark, record, tmp_path):
    def write():
        extras = {"page": not figures, "xlsx": False, "figures": figures, "jobs": None}
        write_extras(national, tmp_path, folder=tmp_path, **extras)

    # A command pays for starting its workers, so no round may find them running.
    benchmark.pedantic(write, setup=lambda: get_reusable_executor().shutdown(), rounds=3)
    panels = [panel for chart in every_chart(views(national)) for panel in chart.panels]
    if not figures:
        assert (tmp_path / "report.html").read_text("utf-8").count("<svg") > len(panels)
    record(
        f"{work} of the national table, {len(panels)} panels",
        benchmark.stats.stats.median,
        timed(with_pyplot, panels, figures or "svg")[0],
        "the panels one by one with default pyplot",
    )
