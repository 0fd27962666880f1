"""Checks of the dates from which people are observed."""

from collections.abc import Iterator

import polars as pl

from kcor_kernels.records.people import NEVER

from ....settings.model import enrolls_at_entry
from ..membership import NO_SPELL
from .evidence import Records, people_have

_ENTRY, _IS_CHOSEN = pl.col("entry"), pl.col("unchosen") == 0


def missing_entries(records: Records) -> Iterator[str]:
    if count := records.count(_IS_CHOSEN, _ENTRY == NO_SPELL):
        yield (
            f"{people_have(count)} no row in the table of spells, and so no time in which they "
            "are observed. They are left out. If they were there all along, give each a spell."
        )
    has_role = any("entry" in table.columns.roles for table in records.tables)
    if has_role and (count := records.count(_IS_CHOSEN, _ENTRY == NEVER)):
        fate = "left out" if enrolls_at_entry(records.settings) else "observed from the start"
        yield f"{people_have(count)} no entry date. They are {fate}."


def exits_before_entries(records: Records) -> Iterator[str]:
    is_early = pl.min_horizontal("death", "exit") < _ENTRY
    if count := records.count(_IS_CHOSEN, _ENTRY < NO_SPELL, is_early):
        yield (
            f"{people_have(count)} a death or an exit before their entry, and are in no cohort. "
            "If they left and came back, give each spell a row, with --column id=NAME."
        )
