"""How the `kcor` process gets its memory. A program that imports the package keeps its own ways."""

import os

_LARGEST_REUSED = 30 << 20


def reuse_memory() -> None:
    """Spare each block of records the cost of fresh pages. Call it before polars is imported."""
    os.environ.setdefault("_RJEM_MALLOC_CONF", "dirty_decay_ms:10000")
    # Text from Parquet is then decoded once, and not first into codes.
    os.environ.setdefault("POLARS_DICT_CODES", "0")
    # Once glibc has freed a piece of this size, it keeps smaller ones for the next array.
    bytes(_LARGEST_REUSED)
