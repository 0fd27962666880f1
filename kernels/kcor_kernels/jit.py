"""The numba options that every kernel shares.

Kernels are called with C-contiguous, writable arrays only, since each further signature is compiled
anew.
"""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import overload
from numpy.typing import NDArray

from .cache import enable_cache

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Only fused multiply-add is allowed: the other fastmath flags would break the tests for NaN.
# Without numba's runtime a kernel cannot allocate, and slices cost no reference counting.
_OPTIONS = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
    "_nrt": False,
}


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls: serial, without the GIL, cached on disk."""
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    if not numba.config.DISABLE_JIT:
        enable_cache(compiled)
    return cast(_Function, compiled)


def helper(function: _Function) -> _Function:
    """Compile a function that only kernels call. It is inlined, so their loops can vectorise."""
    compile_lazily = numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)
    return cast(_Function, compile_lazily(function))


def by_precision(
    single: Callable[[Any], Any], double: Callable[[Any], Any]
) -> Callable[[Any], Any]:
    """A helper that is one or the other of these functions, as its argument is float32 or not."""

    def chosen(x: Any) -> Any:
        return single(x) if isinstance(x, np.float32) else double(x)

    @overload(chosen, jit_options={"forceinline": True, **_OPTIONS}, strict=False)
    def _compiled(x: Any) -> Any:
        function = single if x == numba.float32 else double
        return getattr(function, "py_func", function)

    return chosen


class _FirstCompilation(event.Listener):
    announced = False

    def on_start(self, started: Any) -> None:
        if not self.announced and started.data["dispatcher"].__module__.startswith(__package__):
            self.announced = True
            logging.getLogger(__package__).info("Compiling kernels; later runs will reuse them.")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _FirstCompilation())
