"""A Numba type that holds `WIDTH` doubles and computes on them with vector instructions.

The compiler vectorises short loops poorly, and not at all around a small dense solve. Code
written with lanes is vectorised by construction; LLVM splits them to fit the processor's
registers. `+`, `-`, `*` and `/` work between lanes, and between lanes and a float.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, len(order))(order))


def _widen(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    return _shuffle(builder, builder.insert_element(_VECTOR(None), value, _INDEX(0)), [0] * WIDTH)


def _define_operator(function: Any, instruction: str) -> None:
    operands = [(_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)]

    @type_callable(function)
    def result_type(context: Any) -> Any:
        return lambda left, right: _LANES if (left, right) in operands else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = (_widen(builder, argument) for argument in arguments)
        return getattr(builder, instruction)(left, right, flags=("contract",))

    for pair in operands:
        lower_builtin(function, *pair)(generate)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, "i" + _name), _instruction)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), _VECTOR.as_pointer())


def _call(builder: Any, name: str, arguments: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(arguments))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, arguments)


@intrinsic
def spread(typing: Any, value: Any) -> Any:
    """The same float in every lane."""
    return _LANES(types.float64), lambda context, builder, _, args: _widen(builder, args[0])


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """Entries `offset` to `offset + WIDTH` of a contiguous array, counted flat and unchecked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _LANES(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    """The reverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.void(array, types.intp, _LANES), generate


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Start to bring that entry into the cache. It may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = builder.bitcast(
            _address(context, builder, signature, arguments), cgutils.voidptr_t
        )
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, _INDEX(0), _INDEX(2), _INDEX(1)])

    return types.void(array, types.intp), generate


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, count = arguments[0], WIDTH
        while count > 1:
            count //= 2
            low = _shuffle(builder, vector, list(range(count)))
            vector = builder.fadd(low, _shuffle(builder, vector, list(range(count, 2 * count))))
        return builder.extract_element(vector, _INDEX(0))

    return types.float64(_LANES), generate


@intrinsic
def signed_root(typing: Any, square: Any, sign: Any) -> Any:
    """The square root of `square`, with the sign of `sign`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, "copysign", [_call(builder, "sqrt", arguments[:1]), arguments[1]])

    return _LANES(_LANES, _LANES), generate


def _on_stack(element: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = context.get_value_type(element)
        block = cgutils.alloca_once(builder, ir.ArrayType(kind, count.literal_value))
        return builder.bitcast(block, kind.as_pointer())

    return types.CPointer(element)(count), generate


@intrinsic(prefer_literal=True)
def local_lanes(typing: Any, count: Any) -> Any:
    """Room for a constant number of lanes, which the compiler can keep in registers."""
    return _on_stack(_LANES, count)


@intrinsic(prefer_literal=True)
def local_floats(typing: Any, count: Any) -> Any:
    """Room for a constant number of floats, which the compiler can keep in registers."""
    return _on_stack(types.float64, count)
