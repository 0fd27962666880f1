"""How `kcor` sets up its libraries. A program that imports the package keeps its own ways."""

import os

from .threads import worker_count

_LARGEST_REUSED = 30 << 20


def tune_libraries() -> None:
    """Call it before NumPy and polars are imported."""
    # Few pools, kept for a while, spare each block of records fresh memory.
    pools = max(worker_count(None) // 2, 1)
    os.environ.setdefault("_RJEM_MALLOC_CONF", f"dirty_decay_ms:10000,narenas:{pools}")
    # Text from Parquet is then decoded once, and not first into codes.
    os.environ.setdefault("POLARS_DICT_CODES", "0")
    # The matrices are tiny, and BLAS's idle threads would spin while the libraries load.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Once glibc has freed a piece of this size, it keeps smaller ones for the next array.
    bytes(_LARGEST_REUSED)
