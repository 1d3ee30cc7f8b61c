"""Vectors of 16 float32 values, for kernels whose loops the compiler cannot vectorise itself.

Each operation is that of its 16 scalars, so results are the same on any processor. Arrays are
C-ordered float32, indexed as if flat, and no index is checked.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
_FLOATS, _INDEX = ir.VectorType(ir.FloatType(), LANES), ir.IntType(32)


class _Vector(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("Vector")


_vector = _Vector()
register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def _define(operation: Callable[..., Any], instruction: str) -> None:
    type_callable(operation)(lambda _: lambda a, b: _vector if a == b == _vector else None)
    lower_builtin(operation, _Vector, _Vector)(
        lambda _context, builder, _signature, pair: getattr(builder, instruction)(*pair)
    )


_define(operator.add, "fadd")
_define(operator.mul, "fmul")
type_callable(abs)(lambda _: lambda a: _vector if a == _vector else None)


@lower_builtin(abs, _Vector)  # type: ignore[untyped-decorator]
def _magnitudes(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
    words = ir.VectorType(_INDEX, LANES)
    unsigned = builder.and_(builder.bitcast(arguments[0], words), words([0x7FFFFFFF] * LANES))
    return builder.bitcast(unsigned, _FLOATS)


def _pointer(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _FLOATS.as_pointer())


def _shuffle(builder: Any, a: Any, b: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INDEX, LANES), order))


def _load(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, array, *arguments), align=4)

    return _vector(array, types.intp), emit


def _store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        builder.store(arguments[2], _pointer(context, builder, array, *arguments[:2]), align=4)

    return types.void(array, types.intp, _vector), emit


def _prefetch(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        place = builder.bitcast(_pointer(context, builder, array, *arguments), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        reading, second_cache, data = _INDEX(0), _INDEX(2), _INDEX(1)
        builder.call(function, [place, reading, second_cache, data])

    return types.void(array, types.intp), emit


def _repeated(_: Any, value: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        first = builder.insert_element(_FLOATS(ir.Undefined), arguments[0], _INDEX(0))
        return _shuffle(builder, first, first, [0] * LANES)

    return _vector(types.float32), emit


def _comparison(relation: str) -> Any:
    def typed(_: Any, a: Any, b: Any) -> Any:
        def emit(_: Any, builder: Any, __: Any, pair: Any) -> Any:
            bits = builder.bitcast(builder.fcmp_ordered(relation, *pair), ir.IntType(LANES))
            return builder.zext(bits, ir.IntType(64))

        return types.int64(_vector, _vector), emit

    return intrinsic(typed)


def _count_bits(_: Any, bits: Any) -> Any:
    return types.int64(types.int64), lambda _c, builder, _s, arguments: builder.ctpop(arguments[0])


def _lowest_bit(_: Any, bits: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.true_bit)

    return types.int64(types.int64), emit


def _transpose(_: Any, source: Any, at: Any, step: Any, target: Any, to: Any, pitch: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        def rows(kind: Any, array: Any, first: Any, apart: Any) -> list[Any]:
            places = (builder.add(first, builder.mul(apart, apart.type(n))) for n in range(LANES))
            return [_pointer(context, builder, kind, array, place) for place in places]

        square = [builder.load(row, align=4) for row in rows(source, *arguments[:3])]
        for size in (1, 2, 4, 8):  # exchange the off-diagonal squares of each size
            upper = [n + LANES - size if n & size else n for n in range(LANES)]
            lower = [n + LANES if n & size else n + size for n in range(LANES)]
            square = [
                _shuffle(builder, square[n & ~size], square[n | size], lower if n & size else upper)
                for n in range(LANES)
            ]
        for vector, row in zip(square, rows(target, *arguments[3:]), strict=True):
            builder.store(vector, row, align=4)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), emit


load = intrinsic(_load)
"""`load(array, index)` returns the vector that begins there. Vectors have +, * and `abs`."""
store = intrinsic(_store)
"""`store(array, index, vector)` writes one."""
prefetch = intrinsic(_prefetch)
"""`prefetch(array, index)` has one brought to the cache, or ignores an index beyond the array."""
repeated = intrinsic(_repeated)
"""`repeated(value)` returns a vector with that value throughout."""
less, at_most = _comparison("<"), _comparison("<=")
"""`less(a, b)` returns an integer with bit n set if value n is less. NaN never is."""
count_bits, lowest_bit = intrinsic(_count_bits), intrinsic(_lowest_bit)
"""The number of bits set in an integer, and the place of the first."""
transpose = intrinsic(_transpose)
"""`transpose(source, index, step, target, index, step)` copies 16 vectors, rows to columns."""
