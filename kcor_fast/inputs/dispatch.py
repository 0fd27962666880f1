"""`read`: find the sheets in a source, and pass each to the reader of its format."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from ..cohorts.table import CohortTable, Provenance, TableWithHistories
from ..core.errors import KcorError
from ..runtime import progress
from ..settings import Settings
from . import formats
from .checks.counts import count_warnings, unused_settings
from .files.archives import unchanged
from .files.contents import Contents
from .files.source_table import SourceTable
from .files.sources import Source, joined_sources, list_sources, nothing_to_read, sheets_in
from .format_reader import FormatReader
from .tables.cmr import CmrReader
from .tables.summaries import HazardReader, OutcomeReader

_TABLE_READERS: dict[formats.Format, Callable[[Settings, str], FormatReader]] = {
    formats.CMR: CmrReader,
    formats.OUTCOMES: OutcomeReader,
    formats.HAZARDS: HazardReader,
}


def read(source: Any, settings: Settings | None = None) -> CohortTable:
    """The weekly counts of the cohorts in a registry, in any format that its header shows.

    Args:
        source: A path, a glob, a polars or pandas frame, or a list of them. See docs/inputs.md.
        settings: The enrollments, the roles of columns, and how to read the cells.

    Returns:
        A `CohortTable`.

    Example:
        >>> import polars as pl
        >>> people = pl.DataFrame({"died": ["2021-40", None], "dosed": [None, "2021-10"]})
        >>> roles = {"death": "died", "dose1": "dosed"}
        >>> kcor.read(people, kcor.Settings(enroll="2021-24", columns=roles))
        <CohortTable (records): enrollments 2021-24>
    """
    return source if isinstance(source, CohortTable) else _read(source, settings or Settings())[0]


def read_with_censoring(source: Any, settings: Settings) -> CohortTable:
    """As `read`, but records also give each enrollment's `until_next_dose`."""
    return source if isinstance(source, CohortTable) else _read(source, settings, censor=True)[0]


def read_with_histories(source: Any, settings: Settings) -> TableWithHistories:
    """As `read_with_censoring`, for records only, and with the weeks of each person's doses."""
    return cast(TableWithHistories, read_whole(source, settings, needs_records=True))


def read_whole(source: Any, settings: Settings, needs_records: bool = False) -> CohortTable:
    """With all that any command needs: records also give their censoring and their histories."""
    if isinstance(source, CohortTable) and needs_records:
        raise KcorError(
            "A CohortTable holds weekly counts, and no dates of doses. "
            "Give the records themselves, as a path or a frame."
        )
    if isinstance(source, CohortTable):
        return source
    table, reader = _read(source, settings, censor=True, needs_records=needs_records)
    follow_up = getattr(reader, "follow_up", None)  # only the readers of records have it
    if follow_up and (needs_records or follow_up.counting.has_doses):
        return TableWithHistories(**vars(table), histories=follow_up.histories())
    return table


def _read(
    given: Any, settings: Settings, censor: bool = False, needs_records: bool = False
) -> tuple[CohortTable, FormatReader]:
    sources, joined = list_sources(given), joined_sources(settings)
    with unchanged(each.content for each in [*sources, *joined] if isinstance(each.content, Path)):
        reader, layout = _read_sheets(sources, settings, censor, needs_records)
        enrollments = reader.enrollments()
    table = CohortTable(
        tuple(enrollments), Provenance(), reader.first_birth_year, settings, reader.group_names
    )
    unused = unused_settings(table, layout.kinds, settings)
    provenance = Provenance(
        inputs=tuple(source.name for source in [*sources, *joined]),
        format=layout.name,
        rows_read=reader.rows_read,
        rows_used=reader.rows_read - reader.left_out.total(),
        left_out=dict(sorted(reader.left_out.items())),
        warnings=tuple(dict.fromkeys([*reader.warnings, *unused, *count_warnings(enrollments)])),
        notes=tuple(dict.fromkeys(reader.notes)),
        outcome=reader.outcome,
    )
    return replace(table, provenance=provenance), reader


def _read_sheets(
    sources: list[Source], settings: Settings, censor: bool, needs_records: bool
) -> tuple[FormatReader, formats.Format]:
    """The reader that has taken all sheets, and their format."""
    name = sources[0].name + (f" and {len(sources) - 1} more" if sources[1:] else "")
    reader: FormatReader | None = None
    parts: list[SourceTable | Contents] = []
    files = [Contents(source.name, settings.sheet) for source in sources]
    with progress.track("Reading", sum(map(_weight, sources))) as advance:
        for source, contents in zip(sources, files, strict=True):
            share = _share(advance, _weight(source))
            for sheet, layout in _tables(source, settings, contents):
                if needs_records and layout in _TABLE_READERS:
                    raise KcorError(
                        f"{sheet.name} holds weekly values of cohorts ({layout.name}), and no "
                        "dates of doses. Give the records from which it was made."
                    )
                if reader is None:
                    first_name, first = sheet.name, layout
                    reader = _new_reader(layout, settings, name, censor)
                elif layout.name != first.name:
                    raise KcorError(
                        f"{sheet.name} has the format '{layout.name}', but {first_name} has "
                        f"'{first.name}'. Give inputs of one format."
                    )
                reader.add(sheet, layout, share)
                parts.append(sheet)
            parts.append(contents)
        assert reader is not None
        reader.finish()
    reader.skip(sum(x.empty_rows for x in parts if isinstance(x, SourceTable)), "empty row")
    warnings = [warning for part in parts for warning in part.warnings]
    reader.warnings[:0] = [*warnings, *_check_sheet_names(files, settings)]
    reader.notes[:0] = [note for part in parts for note in part.notes]
    return reader, first


def _new_reader(
    layout: formats.Format, settings: Settings, name: str, censor: bool
) -> FormatReader:
    if layout in _TABLE_READERS:
        return _TABLE_READERS[layout](settings, name)
    # A run on counts is spared these imports.
    from .records.linked_reader import LinkedReader
    from .records.record_reader import RecordReader

    return (LinkedReader if formats.is_linked(settings) else RecordReader)(settings, name, censor)


def _tables(
    source: Source, settings: Settings, contents: Contents
) -> Iterator[tuple[SourceTable, formats.Format]]:
    """The sheets with data. A workbook or an archive may hold notes beside them."""
    skipped, found = [], False
    for sheet in sheets_in(source, formats.known_names(settings), settings, contents):
        if layout := formats.recognise(sheet, settings):
            found = True
            contents.add(sheet.name)
            yield sheet, layout
        else:
            skipped.append(sheet)
    if not found and skipped:
        widest = max(skipped, key=lambda sheet: len(sheet.header))
        error = (
            widest.no_header() if widest.header_is_data else formats.unrecognised(widest, settings)
        )
        raise KcorError(f"{error} Skipped {contents.skipped_text}.") if contents.skipped else error
    if not found:
        raise nothing_to_read(contents)
    for sheet in skipped:
        is_rows = sheet.header_is_data and len(sheet.header) > 1
        reason = "it has no header" if is_rows else "its columns fit no known format"
        contents.skip(sheet.name, reason, warn=True)


def _check_sheet_names(files: list[Contents], settings: Settings) -> list[str]:
    matched = {name for contents in files for name in contents.matched}
    unknown = [name for name in settings.sheet if name.casefold() not in matched]
    if not unknown or settings.join:
        return []
    if not matched:
        return ["--sheet is for workbooks and archives, so it has no effect on this input."]
    parts = " ".join(note for contents in files for note in contents.notes)
    raise KcorError(f"No sheet or member is named '{unknown[0]}'. Correct --sheet. {parts}")


def _weight(source: Source) -> int:
    return source.content.stat().st_size if isinstance(source.content, Path) else 1


def _share(advance: progress.Advance, weight: int) -> progress.Advance:
    """A source's part of the progress bar. Its sheets together cannot exceed that part."""
    left = 1.0

    def advance_by(share: float) -> None:
        nonlocal left
        advance(min(share, left) * weight)
        left = max(left - share, 0)

    return advance_by
