"""The benchmark's rows as tables, and their place in the manual."""

import platform
import re
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from cpuinfo import get_cpu_info

from kcor_fast.runtime.threads import worker_count

DOCS = Path(__file__).parent.parent / "docs"
PEERS, SCALING, MEMORY = GROUPS = ("against peers", "scaling", "memory")


class Row(NamedTuple):
    work: str
    ours: float
    baseline: float | None
    baseline_name: str
    unit: str
    group: str

    def markdown(self):
        cells = [self.work, figure(self.ours, self.unit), self.baseline_name]
        cells += [figure(self.baseline, self.unit), ratio(self.ours, self.baseline)]
        return f"| {' | '.join(cells)} |"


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


def machine():
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numba", "numpy", "polars"))
    return (
        f"Measured on {get_cpu_info()['brand_raw']}, {worker_count(None)} cores, "
        f"{platform.system()} {platform.machine()}; "
        f"Python {platform.python_version()}, {libraries}."
    )


def _table(name):
    return re.compile(rf"(<!-- {name} -->\n\n.*\n\|-.*\n)((?:\|.*\n)*)")


def fill(page, name, lines):
    """Replace the rows of the table that follows `<!-- name -->`."""
    text, found = _table(name).subn(
        lambda match: match[1] + "".join(f"{line}\n" for line in lines), page.read_text("utf-8")
    )
    assert found == 1, f"{page} has no table {name}"
    page.write_text(text, "utf-8")


def _work_and_baseline(line):
    """A rate in brackets is a figure, and no part of the work's name."""
    return tuple(re.sub(r" \(\d[^)]*\)", "", line).split("|")[1:4:2])


def publish(rows, page=DOCS / "performance.md"):
    """Put each row in the place of its last figure, and keep the rows that were not measured.

    Figures of two machines are never mixed. Returns what to tell the user.
    """
    text = page.read_text("utf-8")
    tables = {group: _table(group).search(text)[2].splitlines() for group in GROUPS}
    if any(tables.values()) and machine() not in text:
        return f"{page.name} is from another setup. To publish this one, empty its tables first."
    page.write_text(re.sub(r"(?m)^Measured on .*$", machine(), text), "utf-8")
    for group, lines in tables.items():
        lines += [row.markdown() for row in rows if row.group == group]
        fill(page, group, {_work_and_baseline(line): line for line in lines}.values())
    return f"Wrote {len(rows)} rows to {page.name}."
