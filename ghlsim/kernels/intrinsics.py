"""The fast forms of `arithmetic`, as LLVM code. Only this module uses numba's internals."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ghlsim.array_types import Floats
from ghlsim.kernels.jit import kernel

_DOUBLE = ir.DoubleType()
_WIDTH = 8
_VECTOR = ir.VectorType(_DOUBLE, _WIDTH)
_CONTIGUOUS = types.float64[::1]


def _multiply_add(builder: Any, *operands: Any) -> Any:
    kind = operands[0].type
    name = "llvm.fmuladd." + (f"v{_WIDTH}f64" if kind == _VECTOR else kind.intrinsic_name)
    signature = ir.FunctionType(kind, [kind] * 3)
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), operands)


def _fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    kind = types.float32 if a == b == c == types.float32 else types.float64
    signature = kind(kind, kind, kind)
    return signature, lambda context, builder, _, operands: _multiply_add(builder, *operands)


def _products(context: Any, builder: Any, _: Any, arguments: Any) -> list[Any]:
    """Of the first vector with each of the others.

    Each is summed in eight interleaved parts, then over those, then over what is left.
    """
    first, *rest = (context.make_array(_CONTIGUOUS)(context, builder, x) for x in arguments)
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
    return accumulate(_DOUBLE, [across(part) for part in parts], whole, first.nitems, 1)


def _dot(_: Any, vector: Any, other: Any) -> Any:
    return types.float64(_CONTIGUOUS, _CONTIGUOUS), lambda *call: _products(*call)[0]


def _four_dots(_: Any, vector: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    four = types.UniTuple(types.float64, 4)

    def generate(context: Any, builder: Any, *call: Any) -> Any:
        return context.make_tuple(builder, four, _products(context, builder, *call))

    return four(*[_CONTIGUOUS] * 5), generate


fma: Any = intrinsic(_fma)
dot: Any = intrinsic(_dot)
four_dots: Any = intrinsic(_four_dots)


@kernel
def trial(values: Floats) -> float:
    """Six times the sum of the squares."""
    a, b, c, d = four_dots(values, values, values, values, values)
    return fma(2.0, dot(values, values), a + b + c + d)
