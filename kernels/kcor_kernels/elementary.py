"""exp and log without branches or library calls, so that loops over lanes vectorise.

Each is good to a few units in the last place, for normal numbers. `single_log` works in
float32, and the rest in float64 unless they say otherwise.
"""

import math
from typing import Any

import numpy as np

from .intrinsics import polynomial
from .jit import by_precision, helper

_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10
_LOG2_E = 1 / math.log(2)
# Adding this rounds a float to a whole number, and leaves that number in the low bits.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))

_SINGLE_ROOT_HALF_BITS = int(np.float32(math.sqrt(0.5)).view(np.int32))
_ONE, _HALF, _LN2, _INFINITY = map(np.float32, (1, 0.5, math.log(2), math.inf))

ATANH_RANGE = 0.172
SMALL = 0.05

_EXPM1 = [0.0, *(1 / math.factorial(n) for n in range(1, 14))]
_expm1_series = polynomial(_EXPM1)
_atanh_series = polynomial([1 / (2 * n + 1) for n in range(10)])
_short_atanh_series = polynomial([2 / (2 * n + 1) for n in range(5)])
# The coefficients are B(2n)/(2n·(2n)!), with B the Bernoulli numbers.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510, 43867 / 798)
_log_sinh_series = polynomial(
    [b / (2 * n * math.factorial(2 * n)) for n, b in enumerate(_BERNOULLI, 1)]
)

# For arguments up to SMALL, these need no more than a series.
small_expm1 = polynomial(_EXPM1[:9])
small_log1p_rest = polynomial([(-1) ** n / (n + 2) for n in range(12)])


@helper
def exp(x: float) -> float:
    """x is clipped to what a float can hold."""
    x = -708.0 if x < -708.0 else x
    x = 709.0 if x > 709.0 else x
    rounded = x * _LOG2_E + _ROUNDER
    power = rounded - _ROUNDER
    small = x - power * _LN2_HIGH - power * _LN2_LOW
    exponent = (np.float64(rounded).view(np.int64) + 1023) & 2047
    scale: float = np.int64(exponent << 52).view(np.float64)
    return scale * _expm1_series(small) + scale


@helper
def expm1(x: float) -> float:
    """Just beyond the series, it loses up to five bits."""
    direct, series = exp(x) - 1.0, small_expm1(x)
    return series if abs(x) < SMALL else direct


@helper
def small_atanh(z: float) -> float:
    """atanh(z) for |z| up to ATANH_RANGE."""
    return z * _atanh_series(z * z)


@helper
def small_log_expm1_ratio(x: Any) -> Any:
    """log(expm1(x)/x) in the precision of x, unless `is_beyond_expm1_series`."""
    return x * (_HALF + x * _log_sinh_series(x * x))


@helper
def log(x: float) -> float:
    """log(x) for x ≥ 0 or NaN."""
    shifted = np.float64(x).view(np.int64) - _ROOT_HALF_BITS
    mantissa = np.int64((shifted & ((1 << 52) - 1)) + _ROOT_HALF_BITS).view(np.float64)
    exponent = ((shifted >> 52) + 1023) & 2047
    power = np.int64(exponent | _ROUNDER_BITS).view(np.float64) - (_ROUNDER + 1023)
    value: float = power * math.log(2.0) + 2.0 * small_atanh((mantissa - 1.0) / (mantissa + 1.0))
    value = value if x < math.inf else x
    return -math.inf if x == 0.0 else value


@helper
def single_log(x: Any) -> Any:
    """log(x) for x ≥ 0 or NaN."""
    shifted = np.int32(np.float32(x).view(np.int32) - _SINGLE_ROOT_HALF_BITS)
    mantissa = np.int32((shifted & ((1 << 23) - 1)) + _SINGLE_ROOT_HALF_BITS).view(np.float32)
    z = (mantissa - _ONE) / (mantissa + _ONE)
    value = np.float32(np.int32(shifted >> 23)) * _LN2 + z * _short_atanh_series(z * z)
    value = value if x < _INFINITY else x
    return value if x else -_INFINITY


log_in_own_precision = by_precision(single_log, log)
is_beyond_expm1_series = by_precision(lambda x: x > np.float32(3), lambda x: x > 1.0)


@helper
def log1p_rest(y: float) -> float:
    """(y − log1p(y))/y² for y ≥ 0. It gives log1p(y)/y and its slope without cancellation."""
    direct = (y - log(1.0 + y)) / (y * y)
    series = small_log1p_rest(y)
    return series if y < SMALL else direct
