"""Running a grid: workers compute blocks of repetitions, and the tables are made from those."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from io import BytesIO
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from polars.io.plugins import register_io_source

from ..core.errors import KcorError, as_written
from ..results.columns import RANGE, WIDE
from ..results.saving import SWEEP, saving
from ..results.table_files import write_csv
from ..runtime.temporary import temporary_folder
from ..runtime.threads import worker_count
from ..runtime.workers import compile_first, running
from ..settings import Settings
from .checkpoints import BLOCK_REPETITIONS, Checkpoints, Schema, Span
from .grid import Cell, Grid, digest, read_grid
from .measures import measures_of, moments, released_first

GridSource = str | PathLike[str] | Mapping[str, Any]

RESULTS, SUMMARY, FAILURES = SWEEP.always

_MOST_BLOCKS_A_TASK = 32
# Tasks are sized for this many workers on a cluster, since workers may join at any time.
_CLUSTER_WORKERS = 64
# How many data sets are in memory at once. The last digits of the summary depend on it.
_PART_ROWS = 65_536

_log = logging.getLogger(__name__)


class _Task(NamedTuple):
    span: Span
    cell: Cell
    seed: int
    inbox: Path | None = None  # where a worker of this machine leaves its file


def sweep(
    grid: GridSource,
    out: str | PathLike[str] | None = None,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> pl.DataFrame:
    """Simulate and analyse every cell of a grid. The results depend on the grid alone.

    Args:
        grid: A YAML file, or a mapping with the same keys. See docs/sweeps.md.
        out: A folder for the tables. A sweep that was stopped, or has grown, resumes from it.
        jobs: The most processes. Default: the cores allowed.
        scheduler: The address of a Dask cluster to run on instead.

    Returns:
        A row for each data set. A cell that fails is left out, with a warning in the log.

    Example:
        >>> vary = {"settings.method": ["v7.5", "mle"]}
        >>> len(kcor.sweep({"scenario": "gamma-null", "vary": vary, "repetitions": 5}, jobs=1))
        10
    """
    if out is None:
        private = temporary_folder()
        with TemporaryDirectory(dir=private.path) as folder:
            return sweep(grid, folder, jobs=jobs, scheduler=scheduler)
    run_sweep(grid, Path(out), jobs, scheduler)
    with Path(out, RESULTS).open("rb") as file:
        return pl.read_parquet(file)


def run_sweep(
    source: GridSource,
    out: Path,
    jobs: int | None,
    scheduler: str | None,
    add_files: Callable[[Path], object] = lambda folder: None,
) -> list[str]:
    """Return the names written. `add_files` gets the new tables' folder before they are moved."""
    grid, jobs = read_grid(source), Settings(jobs=jobs).jobs
    files = [] if isinstance(source, Mapping) else [source]
    with saving(out, SWEEP, files) as staged:
        checkpoints, labels = Checkpoints(staged, grid), grid.labels()
        errors = _compute(grid, checkpoints, jobs, scheduler)
        if len(errors) == len(labels):
            place = "".join(f"{each}: " for each in files)
            raise KcorError(f"{place}every cell failed. The first: {errors[0]}")
        if errors:
            message = "%d of %d cells failed. Cell %d: %s"
            _log.warning(message, len(errors), len(labels), *min(errors.items()))
        failures = pl.DataFrame(
            sorted(errors.items()), {"cell": pl.Int64, "error": pl.String}, orient="row"
        )
        write_csv(_labelled(failures, labels), staged.path / FAILURES)
        _write_results(grid, checkpoints, errors, staged.path)
        checkpoints.write_record(staged.path / SWEEP.record)
        add_files(staged.path)
    return staged.written


def _compute(
    grid: Grid, checkpoints: Checkpoints, jobs: int | None, scheduler: str | None
) -> dict[int, str]:
    """Compute and save the blocks that are missing. Return the first error of each failed cell."""
    cells, missing = grid.cells(), checkpoints.missing()
    total, left = len(cells) * grid.repetitions, sum(x.stop - x.first for x in missing)
    if left < total:
        _log.info("Resuming: %s of %s data sets are done.", f"{total - left:,}", f"{total:,}")
    if not missing:
        return {}
    spans = _divided(missing, cells, _CLUSTER_WORKERS if scheduler else worker_count(jobs))
    inbox = None if scheduler else checkpoints.inbox()
    tasks = [_Task(span, cells[span.cell], grid.seed, inbox) for span in spans]
    if not scheduler:
        trials = {x.kind: partial(_run_blocks, _Task(Span(0, 0, 2), x, 0)) for x in cells}
        compile_first(trials, jobs, len(tasks))
    faults, sizes = {}, [x.span.stop - x.span.first for x in tasks]
    with running(_run_blocks, tasks, "Data sets", jobs, scheduler, sizes, str) as outcomes:
        for index, outcome in outcomes:
            if isinstance(outcome, str):
                faults[tasks[index].span] = outcome
            else:
                checkpoints.save(tasks[index].span, *outcome)
    return {span.cell: error for span, error in sorted(faults.items(), reverse=True)}


def _divided(missing: Sequence[Span], cells: Sequence[Cell], workers: int) -> Iterator[Span]:
    """Large tasks spare this process. They shrink towards the end, so that workers end together."""
    left, shares = sum(x.stop - x.first for x in missing), 4 * workers - 3
    for cell, first, end in missing:
        # With strata, a single block takes seconds.
        most = 1 if cells[cell].has_strata else _MOST_BLOCKS_A_TASK
        while first < end:
            blocks = min(max(left // (shares * BLOCK_REPETITIONS), 1), most)
            stop = min(first + blocks * BLOCK_REPETITIONS, end)
            yield Span(cell, first, stop)
            first, left = stop, left - (stop - first)


def _run_blocks(task: _Task) -> tuple[Schema, bytes | Path] | str:
    """The rows as a Parquet file with its columns, or why there are none."""
    from .trials import rows_of_blocks

    (_, first, stop), seed = task.span, [task.seed, int(digest(task.cell.scenario), 16)]
    starts = range(first, stop, BLOCK_REPETITIONS)
    wanted = [(min(BLOCK_REPETITIONS, stop - x), [*seed, x // BLOCK_REPETITIONS]) for x in starts]
    try:
        blocks = rows_of_blocks(*task.cell.parse(), wanted)
    except KcorError as error:
        return as_written(error)
    except Exception as error:  # an error in one cell must not stop the others
        return f"{type(error).__name__}: {error}"
    rows = pl.concat(blocks, how="diagonal_relaxed", rechunk=True)
    rows.insert_column(0, pl.Series("repetition", range(first, stop), pl.Int64))
    rows.write_parquet(content := BytesIO(), compression="lz4", statistics=False)
    if task.inbox is None:
        return tuple(rows.schema.items()), content.getvalue()
    (path := task.inbox / "{}-{}".format(*task.span)).write_bytes(content.getbuffer())
    return tuple(rows.schema.items()), path


def _write_results(
    grid: Grid, checkpoints: Checkpoints, errors: Mapping[int, str], folder: Path
) -> None:
    """Write results.parquet and summary.csv, with one part of the data sets in memory at a time."""
    cells = {number: cell for number, cell in enumerate(grid.cells()) if number not in errors}
    labels, effects = grid.labels(), [number for number, x in cells.items() if x.has_effect]
    empty = _no_rows(schema for cell in cells for schema in checkpoints.schemas(cell))
    has_effect, parts = pl.col("cell").is_in(effects), []

    def results(*_: object) -> Iterator[pl.DataFrame]:
        for rows in _parts(checkpoints, cells, empty):
            parts.append(moments(rows.with_columns(has_effect=has_effect), ["cell"]))
            yield _labelled(rows.drop("lacks"), labels)

    source = register_io_source(results, schema=_labelled(empty.drop("lacks"), labels).schema)
    with (folder / RESULTS).open("wb") as file:
        try:
            source.sink_parquet(file, compression="lz4", row_group_size=_PART_ROWS)
        except pl.exceptions.ComputeError as error:  # as polars reports a full disk
            raise OSError(str(error)) from error
    summary = measures_of(pl.concat(parts), ["cell"], [*empty.columns, "has_effect"])
    write_csv(_labelled(summary, labels), folder / SUMMARY)


def _no_rows(schemas: Iterable[Schema]) -> pl.DataFrame:
    """An empty table with the columns of all the files."""
    needed = {**dict.fromkeys([*WIDE, *RANGE], pl.Float64), "lacks": pl.String}
    every: list[Any] = [{"cell": pl.Int64}, *dict.fromkeys(schemas), needed]
    frames = (pl.DataFrame(schema=each) for each in every)
    return released_first(pl.concat(frames, how="diagonal_relaxed"))


def _parts(
    checkpoints: Checkpoints, cells: Iterable[int], empty: pl.DataFrame
) -> Iterator[pl.DataFrame]:
    """The cells' rows in parts of one size, however the tasks had divided them.

    `lacks` names the first interval that the release which computed a row did not give.
    """

    def joined() -> pl.DataFrame:
        numbers, frames = zip(*waiting, strict=True)
        cell = pl.Series("cell", np.repeat(numbers, list(map(len, frames))))
        rows = pl.concat(frames, how="diagonal_relaxed", rechunk=True)
        return pl.concat([empty, rows.with_columns(cell)], how="diagonal_relaxed")

    waiting: list[tuple[int, pl.DataFrame]] = []
    room = _PART_ROWS
    for cell in cells:
        for rows in checkpoints.rows(cell):
            if lacks := next((x for x in ("wide_", "robust_") if f"{x}lower" not in rows), None):
                rows = rows.with_columns(lacks=pl.lit(lacks))
            while len(rows) > room:
                waiting.append((cell, rows.head(room)))
                yield joined()
                rows, waiting, room = rows.slice(room), [], _PART_ROWS
            waiting.append((cell, rows))
            room -= len(rows)
    yield joined()


def _labelled(table: pl.DataFrame, labels: pl.DataFrame) -> pl.DataFrame:
    """Put the varied values after each row's cell."""
    return labels[table["cell"]].hstack(table.drop("cell"))
