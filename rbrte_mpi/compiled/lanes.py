"""A Numba type that holds `WIDTH` doubles, its *lanes*, and computes with vector instructions.

The compiler vectorises short loops poorly, and not at all around a small dense solve. Code that is
written with lanes is vectorised by construction, and LLVM splits them to fit the processor's
registers. `+`, `-`, `*` and `/` work lane by lane, between lanes and between lanes and a float:

    for i in range(0, length, WIDTH):
        store(y, i, load(y, i) + factor * load(x, i))

All of this works only inside kernels. Each public function is a Numba *intrinsic*, which runs at
compile time: it gets the types of the arguments, and returns the call's signature and a function
`generate` that emits its LLVM instructions. A kernel calls it without the first argument, `typing`.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8  # 64 bytes: one cache line, one register of AVX-512, or two of AVX2.

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INT32 = ir.IntType(32)
_DOUBLE_ALIGNMENT = 8  # Bytes. Lanes may start at any entry of an array, so no more is promised.

# The last three arguments of llvm.prefetch.
_FOR_READING = 0
_MODERATE_LOCALITY = 2  # From 0, for data that are used once, to 3, to keep them closest.
_DATA_CACHE = 1


class _LanesType(types.Type):
    """The type of lanes, as Numba's type inference sees it."""

    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    """Tells Numba that lanes are one LLVM vector."""

    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


# Helpers that emit instructions.


def _select(builder: Any, vector: Any, lanes: list[int]) -> Any:
    """A vector of these lanes of `vector`, which may repeat."""
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INT32, len(lanes))(lanes))


def _as_vector(builder: Any, value: Any) -> Any:
    """A vector as it is, or a double copied to every lane."""
    if value.type == _VECTOR:
        return value
    in_first_lane = builder.insert_element(_VECTOR(None), value, _INT32(0))
    return _select(builder, in_first_lane, [0] * WIDTH)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """A pointer to the lanes that a call's first two arguments, (array, offset), stand for."""
    array_value, offset = arguments[:2]
    array = context.make_array(signature.args[0])(context, builder, array_value)
    first_entry = builder.gep(array.data, [offset])
    return builder.bitcast(first_entry, _VECTOR.as_pointer())


def _call_llvm(builder: Any, name: str, vectors: list[Any]) -> Any:
    """Call one of LLVM's functions that work lane by lane, such as "sqrt"."""
    function_type = ir.FunctionType(_VECTOR, [_VECTOR] * len(vectors))
    full_name = f"llvm.{name}.v{WIDTH}f64"
    function = cgutils.get_or_insert_function(builder.module, function_type, full_name)
    return builder.call(function, vectors)


# Arithmetic.


def _define_operator(python_operator: Any, instruction: str) -> None:
    """Make a binary operator on lanes compile to an LLVM instruction."""
    operand_types = [(_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)]

    @type_callable(python_operator)
    def make_typer(context: Any) -> Any:
        # None leaves other operands to Numba's own rules.
        return lambda left, right: _LANES if (left, right) in operand_types else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left = _as_vector(builder, arguments[0])
        right = _as_vector(builder, arguments[1])
        # "contract" lets LLVM fuse a product and a sum into one instruction.
        return getattr(builder, instruction)(left, right, flags=("contract",))

    for left_type, right_type in operand_types:
        lower_builtin(python_operator, left_type, right_type)(generate)


_define_operator(operator.add, "fadd")
_define_operator(operator.iadd, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.isub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.imul, "fmul")
_define_operator(operator.truediv, "fdiv")
_define_operator(operator.itruediv, "fdiv")


@intrinsic
def spread(typing: Any, value: Any) -> Any:
    """The same float in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _as_vector(builder, arguments[0])

    return _LANES(types.float64), generate


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum of the lanes, formed by adding the upper half to the lower until one is left."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = arguments[0]
        count = WIDTH
        while count > 1:
            half = count // 2
            lower = _select(builder, vector, list(range(half)))
            upper = _select(builder, vector, list(range(half, count)))
            vector = builder.fadd(lower, upper)
            count = half
        return builder.extract_element(vector, _INT32(0))

    return types.float64(_LANES), generate


@intrinsic
def signed_root(typing: Any, square: Any, sign: Any) -> Any:
    """In each lane, the square root of `square` with the sign of `sign`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        squares, signs = arguments
        roots = _call_llvm(builder, "sqrt", [squares])
        return _call_llvm(builder, "copysign", [roots, signs])

    return _LANES(_LANES, _LANES), generate


# Memory. An array must be C-contiguous and of doubles, and an offset counts its entries as if it
# were flat. Nothing of that is checked, and neither are the bounds.


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """The `WIDTH` entries of the array from `offset` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.load(address, align=_DOUBLE_ALIGNMENT)

    return _LANES(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write the lanes `value` to the `WIDTH` entries of the array from `offset` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)
        builder.store(arguments[2], address, align=_DOUBLE_ALIGNMENT)

    return types.void(array, types.intp, _LANES), generate


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Start to bring the entry at `offset` into the cache. It may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)
        pointer = builder.bitcast(address, cgutils.voidptr_t)
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        options = [_INT32(_FOR_READING), _INT32(_MODERATE_LOCALITY), _INT32(_DATA_CACHE)]
        builder.call(function, [pointer, *options])

    return types.void(array, types.intp), generate


@intrinsic(prefer_literal=True)
def local_lanes(typing: Any, count: Any) -> Any:
    """Room for `count` lanes, as in `local_floats`."""
    return _room_on_stack(_LANES, count)


@intrinsic(prefer_literal=True)
def local_floats(typing: Any, count: Any) -> Any:
    """Room for `count` floats on the stack, which the compiler can keep in registers.

    `count` must be a constant, such as a value in the kernel's closure. The room is indexed like a
    vector, but without checks. Each place in the code has one room: calling it again in a loop
    gives the same one, so write each entry before reading it.
    """
    return _room_on_stack(types.float64, count)


def _room_on_stack(element_type: Any, count: Any) -> Any:
    """The signature and the generator of a call that gives a pointer to `count` elements."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        llvm_type = context.get_value_type(element_type)
        room = cgutils.alloca_once(builder, ir.ArrayType(llvm_type, count.literal_value))
        return builder.bitcast(room, llvm_type.as_pointer())

    return types.CPointer(element_type)(count), generate
