"""Running a grid: blocks of repetitions as tasks, with checkpoints and a record of failures."""

import json
import logging
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from ..core.errors import KcorError, as_written
from ..core.version import __version__
from ..results.columns import WIDE
from ..results.folder import write_csv, write_parquet
from ..results.saving import SWEEP, Staged, saving
from ..runtime.workers import running
from ..settings import Settings
from .grid import Cell, Grid, digest, read_grid
from .measures import released_first, summarize, summarize_power

# The finished pieces of a sweep, kept on disk so that it can resume.
#
# Format 1: `sweep.json` holds the grid, and `checkpoints/DIGEST/CELL-BLOCK.parquet` the rows of one
# block of repetitions. Later releases must still read it, and draw the same blocks from it.

FORMAT = 1

BlockKey = tuple[int, int]  # the cell's number, and the block's number within it


class Checkpoints:
    def __init__(self, staged: Staged, grid: Grid) -> None:
        self._staged = staged
        self._manifest = staged.folder / SWEEP.record
        self._grid = json.loads(json.dumps(asdict(grid)))
        self._digest = digest(self._grid)
        self._has_manifest = self._manifest.exists()
        if self._has_manifest:
            self._check_manifest()

    def load(self, block: BlockKey) -> pl.DataFrame | None:
        """The block's rows, or None if they are absent or damaged."""
        try:
            return pl.read_parquet((self._staged.folder / self._name(block)).read_bytes())
        except (OSError, pl.exceptions.PolarsError, pl.exceptions.PanicException):
            return None

    def save(self, block: BlockKey, rows: pl.DataFrame) -> None:
        if not self._has_manifest:
            manifest = {"format": FORMAT, "version": __version__, "grid": self._grid}
            with self._staged.checkpoint(SWEEP.record) as path:
                path.write_text(json.dumps(manifest, indent=2) + "\n", encoding="utf-8")
            self._has_manifest = True
        with self._staged.checkpoint(self._name(block)) as path:
            write_parquet(rows, path)

    def _name(self, block: BlockKey) -> str:
        return "checkpoints/{}/{}-{}.parquet".format(self._digest, *block)

    def _check_manifest(self) -> None:
        path = self._manifest
        try:
            found = json.loads(path.read_bytes())
            is_newer, version = found["format"] > FORMAT, found["version"]
            grid = {} if is_newer else dict(found["grid"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise KcorError(
                f"{path} is not the record of a sweep. Remove it, or choose another --out."
            ) from error
        if is_newer:
            raise KcorError(
                f"{path} was written by the later release {version}. "
                "Upgrade kcor-fast, or choose another --out."
            )
        if changed := [key for key, value in self._grid.items() if grid.get(key) != value]:
            raise KcorError(
                f"{path.parent} holds a sweep of another grid, which differs in "
                f"{' and '.join(changed)}. Choose another --out, or remove that folder."
            )
        if version != __version__:
            logging.getLogger(__name__).warning(
                "This sweep was started by kcor-fast %s; the rest runs on %s.",
                version,
                __version__,
            )


# Part of the checkpoint format: blocks of another size would hold other data.
BLOCK_REPETITIONS = 128

GridSource = str | PathLike[str] | Mapping[str, Any]

_log = logging.getLogger(__name__)


class _Task(NamedTuple):
    block: BlockKey
    cell: Cell
    repetitions: int
    seed: int


@dataclass(frozen=True, eq=False)
class SweepTables:
    """One row for each data set, for each cell, and for each cell that failed."""

    results: pl.DataFrame
    summary: pl.DataFrame
    failures: pl.DataFrame
    varied: list[str]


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
        out: A folder for the tables. A sweep that was stopped resumes from it.
        jobs: The most processes. Default: the cores allowed.
        scheduler: The address of a Dask cluster to run on instead.

    Returns:
        A row for each data set. A cell that fails is left out, with a warning in the log.

    Example:
        >>> vary = {"settings.method": ["v7.5", "mle"]}
        >>> len(kcor.sweep({"scenario": "gamma-null", "vary": vary, "repetitions": 5}, jobs=1))
        10
    """
    return run_sweep(grid, None if out is None else Path(out), jobs, scheduler).results


def run_sweep(
    source: GridSource, out: Path | None, jobs: int | None, scheduler: str | None
) -> SweepTables:
    grid, jobs = read_grid(source), Settings(jobs=jobs).jobs
    files = [] if isinstance(source, Mapping) else [source]
    place = "".join(f"{each}: " for each in files)
    if out is None:
        return _run(grid, None, jobs, scheduler, place)
    with saving(out, SWEEP, files, lambda name: name == SWEEP.record) as staged:
        tables = _run(grid, Checkpoints(staged, grid), jobs, scheduler, place)
        write_parquet(tables.results, staged.path / "results.parquet")
        write_csv(tables.summary, staged.path / "summary.csv")
        write_csv(tables.failures, staged.path / "failures.csv")
    return tables


def _run(
    grid: Grid, checkpoints: Checkpoints | None, jobs: int | None, scheduler: str | None, place: str
) -> SweepTables:
    tasks = [
        _Task((number, block), cell, min(BLOCK_REPETITIONS, grid.repetitions - first), grid.seed)
        for number, cell in enumerate(grid.cells())
        for block, first in enumerate(range(0, grid.repetitions, BLOCK_REPETITIONS))
    ]
    loaded = ((task.block, checkpoints.load(task.block)) for task in tasks) if checkpoints else ()
    done = {block: rows for block, rows in loaded if rows is not None}
    if done:
        _log.info("Resuming: %d of %d blocks were already done.", len(done), len(tasks))
    left = [task for task in tasks if task.block not in done]
    faults: dict[BlockKey, str] = {}
    with running(_run_block, left, "Sweep", jobs, scheduler if left else None) as outcomes:
        for index, outcome in outcomes:
            if isinstance(outcome, str):
                faults[left[index].block] = outcome
                continue
            done[left[index].block] = outcome
            if checkpoints:
                checkpoints.save(left[index].block, outcome)
    return _tables(grid, done, faults, place)


def _run_block(task: _Task) -> pl.DataFrame | str:
    """The block's rows, or why there are none."""
    from .trials import trial_rows

    number, block = task.block
    seed = [task.seed, int(digest(task.cell.scenario), 16), block]
    try:
        rows = trial_rows(*task.cell.parse(), task.repetitions, seed)
    except KcorError as error:
        return as_written(error)
    except Exception as error:  # an error in one cell must not stop the others
        return f"{type(error).__name__}: {error}"
    first = block * BLOCK_REPETITIONS
    repetitions = pl.Series("repetition", range(first, first + rows.height), pl.Int64)
    return rows.select(pl.lit(number, pl.Int64).alias("cell"), repetitions, pl.all())


def _tables(
    grid: Grid, done: dict[BlockKey, pl.DataFrame], faults: dict[BlockKey, str], source: str
) -> SweepTables:
    errors = {cell: error for (cell, _), error in sorted(faults.items(), reverse=True)}
    kept = [done[block] for block in sorted(done) if block[0] not in errors]
    labels = grid.labels()
    if not kept:
        raise KcorError(f"{source}every cell failed. The first: {errors[0]}")
    if errors:
        first = min(errors)
        _log.warning(
            "%d of %d cells failed. Cell %d: %s", len(errors), len(labels), first, errors[first]
        )
    rows = released_first(pl.concat(kept, how="diagonal_relaxed", rechunk=True))
    failures = pl.DataFrame(
        list(errors.items()), {"cell": pl.Int64, "error": pl.String}, orient="row"
    )
    results, summary, failures = (
        labels.join(each, on="cell", maintain_order="left_right")
        for each in (rows, _summary(grid, rows), failures)
    )
    return SweepTables(results, summary, failures, labels.columns[1:])


def _summary(grid: Grid, rows: pl.DataFrame) -> pl.DataFrame:
    """The power is empty for a cell whose scenario has no effect."""
    summary, cells = summarize(rows, ["cell"]), grid.cells()
    with_effect = [number for number in summary["cell"] if cells[number].has_effect]
    if "wide_lower" not in rows:  # checkpoints of format 1 lack it
        rows = rows.with_columns(pl.lit(None, pl.Float64).alias(x) for x in WIDE)
    power = summarize_power(rows.filter(pl.col("cell").is_in(with_effect)), ["cell"])
    return summary.join(power, "cell", "left", maintain_order="left")
