"""Fused and vectorised arithmetic in a fixed order, for use inside kernels."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_DOUBLE = ir.DoubleType()
_WIDTH = 8
_VECTOR = ir.VectorType(_DOUBLE, _WIDTH)
_CONTIGUOUS = types.float64[::1]


def _multiply_add(builder: Any, *operands: Any) -> Any:
    kind = operands[0].type
    name = "llvm.fmuladd." + ("f64" if kind == _DOUBLE else f"v{_WIDTH}f64")
    signature = ir.FunctionType(kind, [kind] * 3)
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), operands)


def _fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a × b + c, in one step where the processor can."""
    signature = types.float64(types.float64, types.float64, types.float64)
    return signature, lambda context, builder, _, operands: _multiply_add(builder, *operands)


def _dots(_: Any, vector: Any, others: Any) -> Any:
    """The products of a vector with each of a tuple of others, which may be longer.

    Each is summed in eight interleaved parts, then over those, then over what is left.
    """
    if vector != _CONTIGUOUS or others != types.UniTuple(_CONTIGUOUS, len(others)):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = [arguments[0], *cgutils.unpack_tuple(builder, arguments[1])]
        first, *rest = (context.make_array(vector)(context, builder, value) for value in values)
        index = first.nitems.type

        def accumulate(kind: Any, starts: list[Any], begin: Any, end: Any, step: int) -> list[Any]:
            def load(array: Any, i: Any) -> Any:
                address = builder.bitcast(builder.gep(array.data, [i]), kind.as_pointer())
                return builder.load(address, align=8, typ=kind)

            totals = [cgutils.alloca_once_value(builder, start) for start in starts]
            with cgutils.for_range_slice(builder, begin, end, index(step)) as (i, _):
                shared = load(first, i)
                for other, total in zip(rest, totals, strict=True):
                    operands = (shared, load(other, i), builder.load(total))
                    builder.store(_multiply_add(builder, *operands), total)
            return [builder.load(total) for total in totals]

        def across(parts: Any) -> Any:
            terms = [builder.extract_element(parts, index(k)) for k in range(_WIDTH)]
            while half := len(terms) // 2:
                terms = [builder.fadd(terms[k], terms[half + k]) for k in range(half)]
            return terms[0]

        whole = builder.and_(first.nitems, index(-_WIDTH))
        parts = accumulate(_VECTOR, [_VECTOR(None)] * len(rest), index(0), whole, _WIDTH)
        sums = accumulate(_DOUBLE, [across(part) for part in parts], whole, first.nitems, 1)
        return context.make_tuple(builder, signature.return_type, sums)

    return types.UniTuple(types.float64, len(others))(vector, others), generate


fma: Any = intrinsic(_fma)
dots: Any = intrinsic(_dots)
