"""Which of a summary's further columns make strata, and which only describe their row."""

import re
from collections.abc import Sequence

import polars as pl

from ..files.source_table import RowBlock, name_key

_PRECISION = re.compile(
    r"(?:hazard|log|h)*"
    r"(?:round.*|.*nois[ey].*|.*precision.*|se|sd|(?:std|standard)(?:err|error|dev|deviation)?"
    r"|var|variance|ci\d*|(?:ci|conf)?\d*(?:lo|low|lower|hi|high|upper)(?:ci|bound|limit)?\d*"
    r"|[lu]c[il]\d*|(?:sig|significant)?(?:digits|figs|figures)|decimals|epsilon|sigma)"
    r"(?:hazard)?"
)


def is_precision(title: str) -> bool:
    return bool(_PRECISION.fullmatch(name_key(title)))


def describing_columns(
    block: RowBlock, t: int, keys: Sequence[int], others: list[int]
) -> list[int]:
    """Those of `others` that only describe their row, such as an index or a date.

    All values of a stratum are present at the first t, but these columns get new values later. They
    also must not be needed to tell the rows apart.
    """
    if not others or not len(block):
        return []
    time = block[t].cast(pl.String).str.strip_chars().cast(pl.Float64, strict=False)
    at_start = (time == time.min()).fill_null(False)
    changing = [i for i in others if block[i].filter(at_start).n_unique() < block[i].n_unique()]
    indexes = [i for i in others if 1 < block[i].n_unique() == len(block)]
    rest = {t, *keys, *others} - {*changing, *indexes}
    if changing and block.cells.select(map(str, rest)).n_unique() == len(block):
        return sorted({*changing, *indexes})
    return indexes
