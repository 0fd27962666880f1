"""Write the benchmark's rows into docs/performance.md: python -m bench.publish ROWS.json"""

import json
import platform
import re
import sys
from importlib.metadata import version
from pathlib import Path

from cpuinfo import get_cpu_info

from kcor_fast.cores import worker_count

PAGE = Path(__file__).parent.parent / "docs" / "performance.md"
HEADER = ["| Work | kcor-fast | Baseline | Baseline's figure | Ratio | Target |", "|---" * 6 + "|"]


def figure(value, unit):
    if value is None:
        return ""
    if unit == "s" and 0 < value < 1:
        value, unit = (value * 1e6, "µs") if value < 1e-3 else (value * 1e3, "ms")
    return f"{value:,.0f} {unit}" if value >= 100 else f"{value:.3g} {unit}"


def ratio(ours, baseline):
    if not (ours and baseline):
        return ""
    return f"1/{baseline / ours:,.0f}" if baseline > 20 * ours else f"{ours / baseline:.2f}×"


def markdown_rows(rows):
    for row in rows:
        ours, baseline, unit = row["ours"], row["baseline"], row["unit"]
        cells = [row["work"], figure(ours, unit), row["baseline_name"] or ""]
        cells += [figure(baseline, unit), ratio(ours, baseline), row["target"]]
        yield f"| {' | '.join(cells)} |"


def machine():
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numba", "numpy", "polars"))
    return (
        f"Measured on {get_cpu_info()['brand_raw']}, {worker_count(None)} cores, "
        f"{platform.system()} {platform.machine()}; Python {platform.python_version()}, {libraries}."
    )


def publish(rows):
    table = "\n".join([machine(), "", *HEADER, *markdown_rows(rows)])
    marked = re.compile(r"(?<=<!-- table -->\n).*?(?=<!-- end -->)", re.DOTALL)
    PAGE.write_text(marked.sub(lambda _: table + "\n", PAGE.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    publish(json.loads(Path(sys.argv[1]).read_text()))
