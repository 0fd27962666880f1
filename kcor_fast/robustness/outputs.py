"""What the results of this package share: saving, and the list of what was left out."""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import ClassVar, NamedTuple

import polars as pl

from ..errors import KcorError
from ..folder import write_folder
from ..result import Tables
from ..settings import Settings
from ..storage import staged_folder

CONTRAST = ["enrollment", "stratum", "numerator", "denominator"]
NO_COUNTS = "the input has hazards, but no counts"


class NamedTables(Tables):
    """Tables whose files start with `_NAME`, so that they can share a folder with a run's."""

    _NAME: ClassVar[str]

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the tables and their record, whole or not at all."""
        files = {f"{self._NAME}_{name}": table for name, table in self._tables.items()}
        with staged_folder(Path(folder)) as scratch:
            write_folder(scratch, files, self._record, f"{self._NAME}.json")


class LeftOut(NamedTuple):
    """A variant or a control that does not apply to the input."""

    analysis: str
    variant: str | None
    reason: str


def left_out_table(items: Iterable[tuple[str | None, LeftOut]]) -> pl.DataFrame:
    """From pairs of an enrollment's label and what was left out for it."""
    schema = dict.fromkeys(["enrollment", *LeftOut._fields], pl.String)
    return pl.DataFrame([(label, *item) for label, item in items], schema, orient="row")


def require_settings(settings: Settings, function: str) -> None:
    if not isinstance(settings, Settings):
        raise KcorError(f"Give the data, then Settings: {function}(path, Settings(...)).")
