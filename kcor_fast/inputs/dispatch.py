"""`read`: find the sheets in a source, and pass each to the reader of its format."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ..cohorts.table import CohortTable, Provenance, TableWithHistories
from ..core.errors import KcorError
from ..runtime import progress
from ..settings import Settings
from . import formats
from .checks.counts import count_warnings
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
# The settings that only some inputs use, by the name of those inputs.
_MEANT_FOR = {
    "records": ("columns", "brands", "join"),
    "summaries": ("time_unit", "first_events"),
    "count tables": ("sum_repeats",),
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
    if isinstance(source, CohortTable):
        return source
    return read_sources(source, settings or Settings())


def read_with_censoring(source: Any, settings: Settings) -> CohortTable:
    """As `read`, but records also give each enrollment's `until_next_dose`."""
    if isinstance(source, CohortTable):
        return source
    return read_sources(source, settings, censor=True)


def read_with_histories(source: Any, settings: Settings) -> TableWithHistories:
    """As `read_with_censoring`, for records only, and with the weeks of each person's doses."""
    if isinstance(source, CohortTable):
        raise KcorError(
            "A CohortTable holds weekly counts, and no dates of doses. "
            "Give the records themselves, as a path or a frame."
        )
    from .records.record_reader import RecordReader

    table, reader = _read(source, settings, censor=True, needs_records=True)
    assert isinstance(reader, RecordReader) and reader.follow_up
    return TableWithHistories(**vars(table), histories=reader.follow_up.histories())


def read_sources(given: Any, settings: Settings, censor: bool = False) -> CohortTable:
    return _read(given, settings, censor)[0]


def _read(
    given: Any, settings: Settings, censor: bool, needs_records: bool = False
) -> tuple[CohortTable, FormatReader]:
    sources, joined = list_sources(given), joined_sources(settings)
    with unchanged(each.content for each in [*sources, *joined] if isinstance(each.content, Path)):
        reader, format_name = _read_sheets(sources, settings, censor, needs_records)
        enrollments = reader.enrollments()
    warnings = [*reader.warnings, *_unused_settings(reader, settings), *count_warnings(enrollments)]
    provenance = Provenance(
        inputs=tuple(source.name for source in [*sources, *joined]),
        format=format_name,
        rows_read=reader.rows_read,
        rows_used=reader.rows_read - reader.left_out.total(),
        left_out=dict(sorted(reader.left_out.items())),
        warnings=tuple(dict.fromkeys(warnings)),
        notes=tuple(dict.fromkeys(reader.notes)),
        outcome=reader.outcome,
    )
    table = CohortTable(
        tuple(enrollments), provenance, reader.first_birth_year, settings, reader.group_names
    )
    return table, reader


def _read_sheets(
    sources: list[Source], settings: Settings, censor: bool, needs_records: bool
) -> tuple[FormatReader, str]:
    """The reader that has taken all sheets, and the name of their format."""
    name = sources[0].name + (f" and {len(sources) - 1} more" if sources[1:] else "")
    reader: FormatReader | None = None
    warnings: list[str] = []
    notes: list[str] = []
    files = [Contents(source.name, settings.sheet) for source in sources]
    with progress.track("Reading", sum(map(_weight, sources))) as advance:
        for source, contents in zip(sources, files, strict=True):
            share = _Share(advance, _weight(source))
            for sheet, layout in _tables(source, settings, contents):
                if needs_records and layout in _TABLE_READERS:
                    raise KcorError(
                        f"{sheet.name} holds weekly values of cohorts ({layout.name}), and no "
                        "dates of doses. Give the records from which it was made."
                    )
                if reader is None:
                    first_name, format_name = sheet.name, layout.name
                    reader = _new_reader(layout, settings, name, censor)
                elif layout.name != format_name:
                    raise KcorError(
                        f"{sheet.name} has the format '{layout.name}', but {first_name} has "
                        f"'{format_name}'. Give inputs of one format."
                    )
                reader.add(sheet, layout, share.advance)
                warnings += sheet.warnings
                notes += sheet.notes
                if sheet.empty_rows:
                    reader.rows_read += sheet.empty_rows
                    reader.left_out["empty row"] += sheet.empty_rows
            warnings += contents.warnings
            notes += contents.notes
    assert reader is not None
    reader.warnings[:0] = [*warnings, *_check_sheet_names(files, settings)]
    reader.notes[:0] = notes
    return reader, format_name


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


def _unused_settings(reader: FormatReader, settings: Settings) -> list[str]:
    kinds = ["count tables"] if isinstance(reader, CmrReader) else ["records"]
    if isinstance(reader, OutcomeReader | HazardReader):
        kinds = ["count tables", "summaries"]
    return [
        f"The setting '{name}' is for {meant_for}, and changes nothing here."
        for meant_for, names in _MEANT_FOR.items()
        for name in names
        if getattr(settings, name) and meant_for not in kinds
    ]


def _check_sheet_names(files: list[Contents], settings: Settings) -> list[str]:
    matched = {name for contents in files for name in contents.matched}
    unknown = [name for name in settings.sheet if name.casefold() not in matched]
    if not unknown or settings.join:
        return []
    if not matched:
        return ["The setting 'sheet' is for workbooks and archives, and changes nothing here."]
    parts = " ".join(note for contents in files for note in contents.notes)
    raise KcorError(f"No sheet or member is named '{unknown[0]}'. Correct --sheet. {parts}")


def _weight(source: Source) -> int:
    return source.content.stat().st_size if isinstance(source.content, Path) else 1


class _Share:
    """A source's part of the progress bar. Its sheets together cannot exceed that part."""

    def __init__(self, advance: progress.Advance, weight: int) -> None:
        self._advance = advance
        self._weight = weight
        self._left = 1.0

    def advance(self, share: float) -> None:
        share = min(share, self._left)
        self._left -= share
        self._advance(share * self._weight)
