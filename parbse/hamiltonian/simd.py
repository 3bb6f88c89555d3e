"""A numba type for LANES complex numbers in vector registers.

LLVM does not vectorise loops over interleaved complex numbers well by itself. It does lower these explicit
vectors to whatever the processor has: AVX-512, AVX2 or NEON.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from parbse.hamiltonian.layout import LANES

_FAST = ("contract", "nsz")
_PARTS = 2 * LANES


class Lanes(types.Type):
    """The numba type of LANES complex numbers whose parts have the type `real`."""

    def __init__(self, real: Any) -> None:
        self.real = real
        super().__init__(name=f"Lanes({real})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.real).get_value_type(), _PARTS))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, vector: Any) -> Any:
    """Emit the address of array[*index, 0], for the first two arguments of an intrinsic."""
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, arguments[0])
    index = [
        context.cast(builder, value, kind, types.intp)
        for value, kind in zip(cgutils.unpack_tuple(builder, arguments[1]), index_type, strict=True)
    ]
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, [*index, cgutils.intp_t(0)])
    return builder.bitcast(pointer, vector.as_pointer())


def _shuffle(builder: Any, vector: Any, order: list[int], second: Any = None) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
    return builder.shuffle_vector(vector, vector if second is None else second, mask)


def _times_i(builder: Any, vector: Any) -> Any:
    swapped = _shuffle(builder, vector, [part ^ 1 for part in range(_PARTS)])
    return builder.fmul(swapped, ir.Constant(vector.type, [-1.0, 1.0] * LANES), flags=_FAST)


def _product(builder: Any, x: Any, y: Any, join: Callable[..., Any]) -> Any:
    real, imaginary = (_shuffle(builder, x, [part // 2 * 2 + offset for part in range(_PARTS)]) for offset in (0, 1))
    return join(
        builder.fmul(real, y, flags=_FAST), builder.fmul(imaginary, _times_i(builder, y), flags=_FAST), flags=_FAST
    )


def _operation(result: Any, operands: tuple[Any, ...], emit: Callable[..., Any]) -> tuple[Any, Any]:
    """Return the signature and the code generator of an intrinsic."""
    return result(*operands), lambda context, builder, signature, arguments: emit(builder, *arguments)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Load array[*index, :], whose last axis must be LANES contiguous complex numbers."""
    lanes = Lanes(array.dtype.underlying_float)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, context.get_value_type(lanes)), align=4)

    return lanes(array, index), emit


def _repeating_load(count: int) -> Any:
    """Return an intrinsic that loads `count` contiguous complex numbers, and repeats them to fill the lanes."""

    def typed(typing: Any, array: Any, index: Any) -> Any:
        lanes = Lanes(array.dtype.underlying_float)

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            vector = ir.VectorType(context.get_value_type(lanes.real), 2 * count)
            loaded = builder.load(_address(context, builder, signature, arguments, vector), align=4)
            return _shuffle(builder, loaded, [part % (2 * count) for part in range(_PARTS)])

        return lanes(array, index), emit

    return intrinsic(typed)


load_two = _repeating_load(2)
load_four = _repeating_load(4)


def _scaling(count: int) -> Any:
    """Return an intrinsic that multiplies the parts of some lanes by the `count` real numbers at array[*index, :]."""

    def typed(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            vector = ir.VectorType(context.get_value_type(lanes.real), count)
            loaded = builder.load(_address(context, builder, signature, arguments, vector), align=4)
            factors = _shuffle(builder, loaded, [part * count // _PARTS for part in range(_PARTS)])
            return builder.fmul(factors, arguments[2], flags=_FAST)

        return lanes(array, index, lanes), emit

    return intrinsic(typed)


scale_lanes = _scaling(LANES)
scale_parts = _scaling(_PARTS)


@intrinsic
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Store the lanes in array[*index, :]."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments, arguments[2].type), align=4)

    return types.void(array, index, lanes), emit


@intrinsic
def zeros(typing: Any, array: Any) -> Any:
    """Return zeros in the precision of `array`."""
    lanes = Lanes(array.dtype.underlying_float)
    return lanes(array), lambda context, *_: ir.Constant(context.get_value_type(lanes), None)


@intrinsic
def add(typing: Any, a: Any, b: Any) -> Any:
    return _operation(a, (a, b), lambda builder, x, y: builder.fadd(x, y, flags=_FAST))


@intrinsic
def subtract(typing: Any, a: Any, b: Any) -> Any:
    return _operation(a, (a, b), lambda builder, x, y: builder.fsub(x, y, flags=_FAST))


@intrinsic
def add_scaled(typing: Any, total: Any, factor: Any, a: Any) -> Any:
    """Return total + factor * a, for a real factor."""

    def emit(builder: Any, total: Any, factor: Any, a: Any) -> Any:
        first = builder.insert_element(ir.Constant(a.type, ir.Undefined), factor, ir.IntType(32)(0))
        return builder.fadd(total, builder.fmul(_shuffle(builder, first, [0] * _PARTS), a, flags=_FAST), flags=_FAST)

    return _operation(a, (total, a.real, a), emit)


@intrinsic
def times_i(typing: Any, a: Any) -> Any:
    return _operation(a, (a,), _times_i)


@intrinsic
def multiply(typing: Any, a: Any, b: Any) -> Any:
    return _operation(a, (a, b), lambda builder, x, y: _product(builder, x, y, builder.fadd))


@intrinsic
def multiply_conjugate(typing: Any, a: Any, b: Any) -> Any:
    """Return conj(a) b."""
    return _operation(a, (a, b), lambda builder, x, y: _product(builder, x, y, builder.fsub))


@intrinsic
def dot(typing: Any, a: Any, b: Any) -> Any:
    """Return the sum of conj(a) b over the lanes."""
    result = types.complex64 if a.real == types.float32 else types.complex128

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x, y = arguments
        real, imaginary = (builder.fmul(factor, y, flags=_FAST) for factor in (x, _times_i(builder, x)))
        # Each lane's two parts of `real` sum to its real part, and likewise for `imaginary`.
        order = [[part // 2 * 2 + offset + _PARTS * (part % 2) for part in range(_PARTS)] for offset in (0, 1)]
        terms = builder.fadd(*(_shuffle(builder, real, parts, imaginary) for parts in order), flags=_FAST)
        while (half := terms.type.count // 2) > 1:
            halves = (_shuffle(builder, terms, list(range(start, start + half))) for start in (0, half))
            terms = builder.fadd(*halves, flags=_FAST)
        total = context.make_complex(builder, result)
        total.real, total.imag = (builder.extract_element(terms, ir.IntType(32)(part)) for part in (0, 1))
        return total._getvalue()

    return result(a, b), emit
