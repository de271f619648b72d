"""The fast forms of `arithmetic`, as LLVM code.

Nothing here is statistical, and `arithmetic` has a plain twin of each function. An intrinsic is a
function of its arguments' types, which returns its signature and a function that writes its code.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ghlsim.kernels.jit import kernel
from ghlsim.support.arrays import Floats

_DOUBLE = ir.DoubleType()
_WIDTH = 8
_VECTOR = ir.VectorType(_DOUBLE, _WIDTH)
_CONTIGUOUS = types.float64[::1]


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """Write the instruction for a × b + c, on numbers or on vectors of them."""
    kind = a.type
    suffix = f"v{_WIDTH}f64" if kind == _VECTOR else kind.intrinsic_name
    signature = ir.FunctionType(kind, [kind, kind, kind])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.fmuladd.{suffix}")
    return builder.call(function, [a, b, c])


def _fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    kind = types.float32 if a == b == c == types.float32 else types.float64

    def write_code(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        return _multiply_add(builder, *operands)

    return kind(kind, kind, kind), write_code


def _inner_products(context: Any, builder: Any, arguments: Any) -> list[Any]:
    """Write the loops for the first vector's inner product with each of the others.

    Each is summed in eight interleaved parts, then over those parts, and then over the entries that
    are left. That order is fixed, so the rounding is the same wherever the arrays lie in memory.
    """
    arrays = [context.make_array(_CONTIGUOUS)(context, builder, x) for x in arguments]
    first = arrays[0]
    others = arrays[1:]
    index = first.nitems.type

    def load(kind: Any, array: Any, position: Any) -> Any:
        address = builder.bitcast(builder.gep(array.data, [position]), kind.as_pointer())
        return builder.load(address, align=8, typ=kind)

    def accumulate(kind: Any, starts: list[Any], begin: Any, end: Any, step: int) -> list[Any]:
        totals = [cgutils.alloca_once_value(builder, start) for start in starts]
        with cgutils.for_range_slice(builder, begin, end, index(step)) as (i, _):
            shared = load(kind, first, i)
            for other, total in zip(others, totals, strict=True):
                updated = _multiply_add(builder, shared, load(kind, other, i), builder.load(total))
                builder.store(updated, total)
        return [builder.load(total) for total in totals]

    def add_up(vector: Any) -> Any:
        terms = [builder.extract_element(vector, index(k)) for k in range(_WIDTH)]
        while len(terms) > 1:
            half = len(terms) // 2
            terms = [builder.fadd(terms[k], terms[half + k]) for k in range(half)]
        return terms[0]

    in_whole_vectors = builder.and_(first.nitems, index(-_WIDTH))  # rounded down to eights
    zeros = [_VECTOR(None)] * len(others)
    vectors = accumulate(_VECTOR, zeros, begin=index(0), end=in_whole_vectors, step=_WIDTH)
    sums = [add_up(vector) for vector in vectors]
    return accumulate(_DOUBLE, sums, begin=in_whole_vectors, end=first.nitems, step=1)


def _dot(_: Any, vector: Any, other: Any) -> Any:
    def write_code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _inner_products(context, builder, arguments)[0]

    return types.float64(_CONTIGUOUS, _CONTIGUOUS), write_code


def _four_dots(_: Any, vector: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    four_floats = types.UniTuple(types.float64, 4)

    def write_code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        products = _inner_products(context, builder, arguments)
        return context.make_tuple(builder, four_floats, products)

    return four_floats(*[_CONTIGUOUS] * 5), write_code


fma: Any = intrinsic(_fma)
dot: Any = intrinsic(_dot)
four_dots: Any = intrinsic(_four_dots)


@kernel
def six_sums_of_squares(values: Floats) -> float:
    """Use each intrinsic once, so that `arithmetic` can tell whether they work."""
    a, b, c, d = four_dots(values, values, values, values, values)
    return fma(2.0, dot(values, values), a + b + c + d)
