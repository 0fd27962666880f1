"""Things that numba does not make fast by itself, each with a plain form for the JIT off."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numba
import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array


def stack_zeros(length: int, dtype: type) -> Callable[[], Any]:
    """A function that gives an array of zeros on the stack. It must not outlive the kernel.

    The compiler knows that nothing overlaps such an array, so it vectorises without checks.
    """
    if numba.config.DISABLE_JIT:
        return lambda: np.zeros(length, dtype)
    vector = types.Array(numba.from_dtype(np.dtype(dtype)), 1, "C")
    return intrinsic(lambda typing_context: (vector(), partial(_build_zeros, length)))


def stack_zeros_like(length: int) -> Callable[[Any], Any]:
    """As `stack_zeros`, for a function that takes the type from an array."""
    if numba.config.DISABLE_JIT:
        return lambda like: np.zeros(length, like.dtype)
    build = partial(_build_zeros, length)
    return intrinsic(lambda typing_context, like: (types.Array(like.dtype, 1, "C")(like), build))


def _build_zeros(length: int, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    vector = signature.return_type
    width = vector.dtype.bitwidth // 8
    data = cgutils.alloca_once(builder, context.get_data_type(vector.dtype), size=length)
    data.align = 64
    size, step, total = (
        context.get_constant(types.intp, n) for n in (length, width, length * width)
    )
    cgutils.memset(builder, data, total, 0)
    array = context.make_array(vector)(context, builder)
    populate_array(array, data, [size], [step], step, meminfo=None)
    return array._getvalue()


def polynomial(coefficients: Sequence[float]) -> Callable[[Any], Any]:
    """The polynomial with these coefficients, lowest power first, as straight-line code.

    A loop over the coefficients would keep the loop around it from vectorising. It is worked out
    in the precision of its argument.
    """
    if numba.config.DISABLE_JIT:
        return np.polynomial.Polynomial(coefficients)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def multiply_add(a: Any, b: Any, c: Any) -> Any:
            return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])

        # Even and odd powers apart: two short chains run faster than one long one.
        (x,) = arguments
        square, halves = builder.fmul(x, x), []
        for half in (coefficients[1::2], coefficients[0::2]):
            total, *lower = (context.get_constant(signature.return_type, c) for c in reversed(half))
            for coefficient in lower:
                total = multiply_add(total, square, coefficient)
            halves.append(total)
        return multiply_add(x, *halves)

    return intrinsic(lambda typing_context, x: (x(x), build))


def _reassociating_sum() -> Callable[[Any, Any], Any]:
    if numba.config.DISABLE_JIT:
        return np.add

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(*arguments, flags=["reassoc", "contract"])

    return intrinsic(lambda typing_context, total, term: (total(total, total), build))


# A sum that the compiler may split among vector lanes.
add_in_any_order = _reassociating_sum()
