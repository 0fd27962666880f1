"""exp and log without branches or library calls, so that loops over lanes vectorise.

Each is good to a few units in the last place, for normal numbers.
"""

import math

import numpy as np

from .intrinsics import polynomial
from .jit import helper

_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10
_LOG2_E = 1 / math.log(2)
# Adding this rounds a float to a whole number, and leaves that number in the low bits.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))

ATANH_RANGE = 0.172
SMALL = 0.05
SINH_RANGE = 1.0

_EXPM1 = [0.0, *(1 / math.factorial(n) for n in range(1, 14))]
_expm1_series = polynomial(_EXPM1)
_atanh_series = polynomial([1 / (2 * n + 1) for n in range(10)])
# The coefficients are B(2n)/(2n·(2n)!), with B the Bernoulli numbers.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510, 43867 / 798)
_log_sinh_series = polynomial(
    [b / (2 * n * math.factorial(2 * n)) for n, b in enumerate(_BERNOULLI, 1)]
)

# For arguments up to SMALL, these need no more than a series.
small_expm1 = polynomial(_EXPM1[:9])
small_log1p_rest = polynomial([(-1) ** n / (n + 2) for n in range(12)])


@helper
def _split_exp(x: float) -> tuple[float, float]:
    """(scale, rest) with exp(x) = scale·(1 + rest). x is clipped to what a float can hold."""
    x = -708.0 if x < -708.0 else x
    x = 709.0 if x > 709.0 else x
    rounded = x * _LOG2_E + _ROUNDER
    power = rounded - _ROUNDER
    small = x - power * _LN2_HIGH - power * _LN2_LOW
    exponent = (np.float64(rounded).view(np.int64) + 1023) & 2047
    scale = np.int64(exponent << 52).view(np.float64)
    return scale, _expm1_series(small)


@helper
def exp(x: float) -> float:
    scale, rest = _split_exp(x)
    return scale * rest + scale


@helper
def expm1(x: float) -> float:
    scale, rest = _split_exp(x)
    return scale * rest + (scale - 1.0)


@helper
def small_atanh(z: float) -> float:
    """atanh(z) for |z| up to ATANH_RANGE."""
    return z * _atanh_series(z * z)


@helper
def small_log_expm1_ratio(x: float) -> float:
    """log(expm1(x)/x) for |x| up to SINH_RANGE."""
    return x * (0.5 + x * _log_sinh_series(x * x))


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
def log1p_rest(y: float) -> float:
    """(y − log1p(y))/y² for y ≥ 0. It gives log1p(y)/y and its slope without cancellation."""
    direct = (y - log(1.0 + y)) / (y * y)
    series = small_log1p_rest(y)
    return series if y < SMALL else direct
