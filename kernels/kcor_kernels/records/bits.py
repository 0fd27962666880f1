"""Bytes and bits, many at a time, each with a plain form for the JIT off.

The code is plain LLVM, so it needs no particular processor. Under NUMBA_BOUNDSCHECK=1, loads and
stores are checked as any index is.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

_WORD = ir.IntType(64)
_BYTES = ir.VectorType(ir.IntType(8), 64)
_PLACES = ir.VectorType(ir.IntType(32), 8)
# For each value of a byte, the places of its set bits. What follows them means nothing.
_SET_BITS = np.array(
    [sorted(range(8), key=lambda bit: ~byte >> bit & 1) for byte in range(256)], np.uint32
)
_Build = Callable[[Any, Any, Any, Any], Any]


def _either(plain: Callable[..., Any], build: _Build, signature: Any) -> Callable[..., Any]:
    if numba.config.DISABLE_JIT:
        return plain
    typers: dict[int, Any] = {
        1: lambda typing_context, word: (signature, build),
        2: lambda typing_context, data, at: (signature, build),
        3: lambda typing_context, data, at, byte: (signature, build),
        4: lambda typing_context, data, at, byte, first: (signature, build),
    }
    return intrinsic(typers[len(signature.args)])


def _pointer(
    context: Any, builder: Any, signature: Any, arguments: Any, kind: Any, size: int
) -> Any:
    """To `size` items of the first argument, from the place that the second gives."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    if context.enable_boundscheck:
        for index in (arguments[1], builder.add(arguments[1], _WORD(size - 1))):
            cgutils.do_boundscheck(context, builder, index, array.nitems, 0)
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), kind.as_pointer())


def _repeated(builder: Any, value: Any, vector: Any) -> Any:
    one = builder.insert_element(vector(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), vector.count)(None))


def _build_word_at(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    place = _pointer(context, builder, signature, arguments, _WORD, 8)
    return builder.load(place, align=1, typ=_WORD)


def _build_places_of(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    place = _pointer(context, builder, signature, arguments, _BYTES, 64)
    loaded, wanted = builder.load(place, align=1, typ=_BYTES), arguments[2]
    found = builder.icmp_unsigned("==", loaded, _repeated(builder, wanted, _BYTES))
    return builder.bitcast(found, _WORD)


def _build_list_bits(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    byte, first = arguments[2:]
    rows = ir.ArrayType(_PLACES, 256)([_PLACES(row) for row in _SET_BITS.tolist()])
    table = context.insert_unique_const(builder.module, "set_bits", rows)
    row = builder.gep(table, [_WORD(0), builder.zext(byte, _WORD)])
    places = builder.add(builder.load(row, typ=_PLACES), _repeated(builder, first, _PLACES))
    builder.store(places, _pointer(context, builder, signature, arguments, _PLACES, 8), align=4)
    return context.get_dummy_value()


def _plain_list_bits(out: Any, at: int, byte: int, first: int) -> None:
    out[at : at + 8] = _SET_BITS[byte] + first


def _plain_word_at(data: Any, at: int) -> np.uint64:
    return data[at : at + 8].view("<u8")[0]


def _plain_places_of(data: Any, at: int, byte: int) -> np.uint64:
    return np.packbits(data[at : at + 64] == byte, bitorder="little").view("<u8")[0]


_DATA = types.Array(types.uint8, 1, "C", readonly=True)

# The eight bytes from `at` on, the first in the lowest place.
word_at = _either(_plain_word_at, _build_word_at, types.uint64(_DATA, types.int64))
# One bit for each of the 64 bytes from `at` on, which is set where the byte equals `byte`.
places_of = _either(
    _plain_places_of, _build_places_of, types.uint64(_DATA, types.int64, types.uint8)
)
# Writes eight items from `at` on. They start with `first` plus the place of each set bit of `byte`.
list_bits = _either(
    _plain_list_bits,
    _build_list_bits,
    types.void(types.uint32[::1], types.int64, types.uint8, types.uint32),
)
count_bits = _either(
    lambda word: int(word).bit_count(),
    lambda context, builder, signature, arguments: builder.ctpop(*arguments),
    types.int64(types.uint64),
)
# The place of the lowest bit that is set, or 64.
lowest_bit = _either(
    lambda word: (int(word) & -int(word)).bit_length() - 1 if word else 64,
    lambda context, builder, signature, arguments: builder.cttz(*arguments, cgutils.false_bit),
    types.int64(types.uint64),
)
