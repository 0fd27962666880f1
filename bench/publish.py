"""Write the benchmark's rows into docs/performance.md: python -m bench.publish ROWS.json"""

import json
import platform
import re
import sys
from importlib.metadata import version
from pathlib import Path

from cpuinfo import get_cpu_info

from kcor_fast.runtime.threads import worker_count

DOCS = Path(__file__).parent.parent / "docs"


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
        cells += [figure(baseline, unit), ratio(ours, baseline)]
        yield f"| {' | '.join(cells)} |"


def machine():
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numba", "numpy", "polars"))
    return (
        f"Measured on {get_cpu_info()['brand_raw']}, {worker_count(None)} cores, "
        f"{platform.system()} {platform.machine()}; "
        f"Python {platform.python_version()}, {libraries}."
    )


def fill(page, name, lines):
    """Replace the rows of the table that follows `<!-- name -->`."""
    table = re.compile(rf"(<!-- {name} -->\n\n.*\n\|-.*\n)(?:\|.*\n)*")
    text, found = table.subn(
        lambda match: match[1] + "\n".join(lines) + "\n", page.read_text("utf-8")
    )
    assert found == 1, f"{page} has no table {name}"
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    page = DOCS / "performance.md"
    fill(page, "benchmark", markdown_rows(json.loads(Path(sys.argv[1]).read_text())))
    page.write_text(re.sub(r"(?m)^Measured on .*$", machine(), page.read_text("utf-8")), "utf-8")
