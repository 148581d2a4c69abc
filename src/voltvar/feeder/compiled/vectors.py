"""A number with a value in each of several lanes, for compiled code: one vector register.

numba's own vectoriser gives up on sparse sweeps, whose stores might overlap their loads. These
work with +, -, * and /, among themselves and with plain numbers.
"""

import operator
from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable


class Vector(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(f"Vector({lanes})")

    @property
    def machine_type(self) -> Any:
        return ir.VectorType(ir.DoubleType(), self.lanes)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, kind.machine_type)


def _spread(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments of a call as vectors, with each plain number in every lane."""
    vector = next(kind for kind in signature.args if isinstance(kind, Vector))
    empty, zero = vector.machine_type(None), ir.IntType(32)(0)
    everywhere = ir.VectorType(zero.type, vector.lanes)(None)

    def spread(kind: Any, value: Any) -> Any:
        first = builder.insert_element(
            empty, context.cast(builder, value, kind, types.float64), zero
        )
        return builder.shuffle_vector(first, empty, everywhere)

    pairs = zip(signature.args, values, strict=True)
    return [value if kind == vector else spread(kind, value) for kind, value in pairs]


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @type_callable(operation)
    def result(_: Any) -> Any:
        return lambda a, b: next((kind for kind in (a, b) if isinstance(kind, Vector)), None)

    @lower_builtin(operation, Vector, Vector)
    @lower_builtin(operation, Vector, types.Number)
    @lower_builtin(operation, types.Number, Vector)
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*_spread(context, builder, signature, values))


for _operation, _instruction in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
):
    _define(_operation, _instruction)


def _address(context: Any, builder: Any, signature: Any, values: Any, vector: Vector) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    offset = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [offset]), vector.machine_type.as_pointer())


@cache
def loader(lanes: int) -> Any:
    """`load(array, at)`: so many neighbours in a flat float64 array. No bound is checked."""
    vector = Vector(lanes)

    def load(_: Any, array: Any, at: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.load(_address(context, builder, signature, values, vector), align=8)

        return vector(array, at), emit

    load.__name__ = f"load_{lanes}"
    return intrinsic(load)


def _store(_: Any, array: Any, at: Any, vector: Any) -> Any:
    """`store(array, at, vector)`: the reverse of `load`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values, vector), align=8)
        return context.get_dummy_value()

    return types.none(array, at, vector), emit


def _up_to(_: Any, vector: Any, limit: Any, then: Any, otherwise: Any) -> Any:
    """`up_to(vector, limit, then, otherwise)`, lane by lane. NaN is not up to any limit."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        x, bound, first, second = _spread(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered("<=", x, bound), first, second)

    return vector(vector, limit, then, otherwise), emit


def _all_between(_: Any, vector: Any, low: Any, high: Any) -> Any:
    """`all_between(vector, low, high)`: whether low < value <= high in every lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        x, least, most = _spread(context, builder, signature, values)
        inside = builder.and_(
            builder.fcmp_ordered(">", x, least), builder.fcmp_ordered("<=", x, most)
        )
        bits = ir.IntType(vector.lanes)
        return builder.icmp_signed("==", builder.bitcast(inside, bits), bits(-1))

    return types.boolean(vector, low, high), emit


def _function(name: str) -> Any:
    def apply(_: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kind = ir.FunctionType(vector.machine_type, [vector.machine_type])
            symbol = f"llvm.{name}.v{vector.lanes}f64"
            return builder.call(
                cgutils.get_or_insert_function(builder.module, kind, symbol), values
            )

        return vector(vector), emit

    apply.__name__ = name
    return intrinsic(apply)


store: Any = intrinsic(_store)
up_to: Any = intrinsic(_up_to)
all_between: Any = intrinsic(_all_between)
sqrt, exp, log = map(_function, ("sqrt", "exp", "log"))
