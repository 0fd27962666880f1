"""Rewrite the tables of docs/studies.md from the output of `kcor simulate all`.

Usage: python -m bench.refresh_studies DIR
"""

import re
import sys
from dataclasses import replace
from pathlib import Path

import polars as pl

from kcor_fast.report.text.study_tables import (
    TextTable,
    measure_by_method,
    measures_table,
    published_tables,
)
from kcor_fast.simulation.studies.catalog import STUDIES
from kcor_fast.simulation.studies.runner import StudyResult

PAGE = Path(__file__).parents[1] / "docs" / "studies.md"
# A marker names a study, then its tables: `published`, a measure for every method, or several
# measures, joined by commas, for mle.
BLOCK = re.compile(r"(<!-- tables: (\S+) (.*?) -->\n).*?(<!-- end -->)", re.DOTALL)


def markdown(table: TextTable) -> str:
    rule = ["---" if index < table.labels else "--:" for index in range(len(table.header))]
    lines = [f"| {' | '.join(row)} |\n" for row in (table.header, rule, *table.rows)]
    return f"\n**{table.title}**\n\n{''.join(lines)}"


def tables_of(result: StudyResult, word: str) -> list[TextTable]:
    if word == "published":
        return published_tables(result)
    if "," not in word:
        return [measure_by_method(result, word)]
    study = replace(result.study, shown=word.split(","))
    return [measures_table(replace(result, study=study, table=result.table.filter(method="mle")))]


def refresh(page: str, folder: Path) -> str:
    def block(match: re.Match[str]) -> str:
        opening, name, words, closing = match.groups()
        result = StudyResult(STUDIES[name], pl.read_csv(folder / f"{name}.csv"), pl.DataFrame())
        tables = [table for word in words.split() for table in tables_of(result, word)]
        return f"{opening}{''.join(map(markdown, tables))}\n{closing}"

    return BLOCK.sub(block, page)


if __name__ == "__main__":
    PAGE.write_text(refresh(PAGE.read_text("utf-8"), Path(sys.argv[1])), "utf-8")
