"""A number with a value in each of several lanes, for compiled code: one vector register.

These work with +, -, * and /, among themselves and with plain numbers, and with `math.sqrt`, `exp`
and `log`. LLVM's own vectoriser needs some 32 lanes to do as well, since it must check that the
stores of a sparse sweep do not overlap its loads.

This file writes LLVM's instructions itself, so only lanes.py imports it, and tries it before use.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable


class Vector(types.Type):
    """numba's type for so many float64 values."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(f"Vector({lanes})")

    @property
    def machine_type(self) -> Any:
        return ir.VectorType(ir.DoubleType(), self.lanes)


register_model(Vector)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, kind.machine_type)
)


def _vector_among(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, Vector)), None)


def _broadcast(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments of a call as vectors, with each plain number in every lane."""
    vector = _vector_among(*signature.args)
    empty, zero = vector.machine_type(None), ir.IntType(32)(0)
    everywhere = ir.VectorType(zero.type, vector.lanes)(None)

    def repeated(kind: Any, value: Any) -> Any:
        number = context.cast(builder, value, kind, types.float64)
        first = builder.insert_element(empty, number, zero)
        return builder.shuffle_vector(first, empty, everywhere)

    pairs = zip(signature.args, values, strict=True)
    return [value if kind == vector else repeated(kind, value) for kind, value in pairs]


def _define_operator(operation: Callable[..., Any], instruction: str) -> None:
    type_callable(operation)(lambda _: lambda a, b: _vector_among(a, b))

    @lower_builtin(operation, Vector, Vector)
    @lower_builtin(operation, Vector, types.Number)
    @lower_builtin(operation, types.Number, Vector)
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*_broadcast(context, builder, signature, values))


def _define_function(function: Callable[[float], float]) -> None:
    type_callable(function)(lambda _: lambda x: _vector_among(x))

    @lower_builtin(function, Vector)
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = signature.return_type
        name = f"llvm.{function.__name__}.v{vector.lanes}f64"
        kind = ir.FunctionType(vector.machine_type, [vector.machine_type])
        return builder.call(builder.module.declare_intrinsic(name, fnty=kind), values)


for _operation, _instruction in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
):
    _define_operator(_operation, _instruction)
for _function in (math.sqrt, math.exp, math.log):
    _define_function(_function)


def _address(context: Any, builder: Any, signature: Any, values: Any, vector: Vector) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    offset = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [offset]), vector.machine_type.as_pointer())


# The four operations that lanes.Arithmetic describes.


def loader(lanes: int) -> Any:
    def load(_: Any, array: Any, at: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            address = _address(context, builder, signature, values, signature.return_type)
            return builder.load(address, align=8)

        return Vector(lanes)(array, at), emit

    load.__name__ = f"load_{lanes}"  # the name enters the digest of the code that calls it
    return intrinsic(load)


@intrinsic
def store(_: Any, array: Any, at: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values, vector), align=8)
        return context.get_dummy_value()

    return types.none(array, at, vector), emit


@intrinsic
def up_to(_: Any, vector: Any, limit: Any, then: Any, otherwise: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        x, bound, first, second = _broadcast(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered("<=", x, bound), first, second)

    return vector(vector, limit, then, otherwise), emit


@intrinsic
def all_between(_: Any, vector: Any, low: Any, high: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        x, least, most = _broadcast(context, builder, signature, values)
        above, below = builder.fcmp_ordered(">", x, least), builder.fcmp_ordered("<=", x, most)
        bits = ir.IntType(vector.lanes)
        return builder.icmp_signed(
            "==", builder.bitcast(builder.and_(above, below), bits), bits(-1)
        )

    return types.boolean(vector, low, high), emit
