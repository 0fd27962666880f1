"""The finished pieces of a sweep, kept on disk so that it can resume.

Format 1: `sweep.json` holds the grid, and `checkpoints/DIGEST/CELL-BLOCK.parquet` the rows of one
block of repetitions. Later releases must still read it, and draw the same blocks from it.
"""

import json
import logging
from dataclasses import asdict

import polars as pl

from ...core.errors import KcorError
from ...core.version import __version__
from ...results.owners import SWEEP
from ...results.saving import Staged
from ...results.tables import write_parquet
from .grid import Grid, digest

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
