"""How the benchmark publishes its rows."""

import pytest

pytest.importorskip("cpuinfo")
from bench.publish import GROUPS, MEMORY, PEERS, Row, publish


def test_a_partial_run_keeps_the_other_rows_and_another_machine_changes_none(tmp_path):
    page = tmp_path / "performance.md"
    tables = (f"<!-- {group} -->\n\n| Work |\n|---|\n\n" for group in GROUPS)
    page.write_text("Measured on nothing.\n\n" + "".join(tables))
    reading, memory = Row("read", 1, 2, "a", "s", PEERS), Row("read", 5, None, "", "MB", MEMORY)
    publish([reading, reading._replace(baseline_name="b"), memory], page)
    publish([reading._replace(work="read (9 a second)", ours=3)], page)
    assert [x for x in page.read_text("utf-8").splitlines() if x.startswith("| read")] == [
        "| read (9 a second) | 3 s | a | 2 s | 1.50× |",
        "| read | 1 s | b | 2 s | 0.50× |",
        "| read | 5 MB |  |  |  |",
    ]
    page.write_text(before := page.read_text("utf-8").replace(" on ", " on another "), "utf-8")
    assert "another setup" in publish([reading], page)
    assert page.read_text("utf-8") == before
