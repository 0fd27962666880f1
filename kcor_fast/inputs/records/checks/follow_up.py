"""Checks of when follow-up starts and ends."""

from collections.abc import Iterator

from ..file_ends import end_warnings
from .evidence import Records


def files_that_end_early(records: Records) -> Iterator[str]:
    return end_warnings([table.end for table in records.tables], records.followed_until)
