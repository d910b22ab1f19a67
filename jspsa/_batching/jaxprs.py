"""Reading a traced program: walking it, and finding what depends on what."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from jspsa._core.types import Array

V = TypeVar("V")

_KEEP_MAGNITUDES = {"broadcast_in_dim", "convert_element_type", "div", "mul", "neg", "reshape", "slice", "squeeze"}


def walk(
    program: Any,
    arguments: Sequence[V],
    apply: Callable[[Any, list[V]], Sequence[V]],
    constant: Callable[[Any], V] = lambda array: array,
) -> list[V]:
    """Run a jaxpr on values of any kind. `apply(equation, inputs)` gives outputs, and `constant` wraps an array."""
    jaxpr = getattr(program, "jaxpr", program)
    values = dict(zip(jaxpr.invars, arguments, strict=True))
    values.update(zip(jaxpr.constvars, map(constant, getattr(program, "consts", ())), strict=True))

    def read(atom: Any) -> V:
        return constant(atom.val) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        with equation.ctx.manager:
            values.update(zip(equation.outvars, apply(equation, list(map(read, equation.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def bind(equation: Any, *operands: Any, **changes: Any) -> list[Array]:
    """The outputs of the equation's operation on other operands, and with `changes` to its parameters."""
    primitive = equation.primitive
    outputs = primitive.bind(*operands, **primitive.get_bind_params(equation.params | changes))
    return list(outputs) if primitive.multiple_results else [outputs]


def carried_operands(scan: Any) -> slice:
    """Which operands of a `scan` equation it carries. Constants come before them, and what is scanned after."""
    body = scan.params["jaxpr"].jaxpr
    # JAX versions describe the operands differently, but only the scanned ones lose an axis inside.
    unscanned, carries = (
        sum(getattr(a.aval, "shape", ()) == getattr(b.aval, "shape", ()) for a, b in zip(*pair, strict=True))
        for pair in ((scan.invars, body.invars), (scan.outvars, body.outvars))
    )
    return slice(unscanned - carries, unscanned)


def nested(equation: Any) -> Iterator[Any]:
    """The equation, and all that are inside it."""
    yield equation
    for jaxpr in jaxprs_in_params(equation.params):
        for inner in jaxpr.eqns:
            yield from nested(inner)


def dependence(jaxpr: Any, inputs: Sequence[bool], visit: Callable[[Any], None] = lambda equation: None) -> list[bool]:
    """Which outputs may depend on the inputs that are marked. `visit` sees each equation that does."""
    marked = {variable for variable, flag in zip(jaxpr.invars, inputs, strict=True) if flag}

    def is_marked(atom: Any) -> bool:
        return not isinstance(atom, Literal) and atom in marked

    for equation in jaxpr.eqns:
        flags = list(map(is_marked, equation.invars))
        # Whatever a reference starts from, a marked value may be written to it later.
        if not any(flags) and not any(isinstance(v.aval, jax.ref.AbstractRef) for v in equation.outvars):
            continue
        if equation.primitive.name == "jit":
            outputs = dependence(equation.params["jaxpr"].jaxpr, flags, visit)
            marked.update(variable for variable, flag in zip(equation.outvars, outputs, strict=True) if flag)
        else:
            visit(equation)
            marked.update(equation.outvars)
    return list(map(is_marked, jaxpr.outvars))


def loop_dependence(jaxpr: Any, inputs: Sequence[bool], carried: slice) -> list[bool]:
    """The marks on the inputs of a loop's body once they have spread. Its first outputs become the `carried` inputs."""
    marks = list(inputs)
    while True:
        wider = [old or new for old, new in zip(marks[carried], dependence(jaxpr, marks), strict=False)]
        if wider == marks[carried]:
            return marks
        marks[carried] = wider


def dependent_equations(jaxpr: Any, inputs: Sequence[bool]) -> list[Any]:
    """Every equation, at any depth, that may depend on the marked inputs."""
    found: list[Any] = []
    dependence(jaxpr, inputs, lambda equation: found.extend(nested(equation)))
    return found


def one_magnitude(jaxpr: Any) -> list[bool]:
    """Which outputs have entries that differ in sign alone, as do the multiples of random signs."""

    def apply(equation: Any, inputs: list[bool]) -> list[bool]:
        keeps = equation.primitive.name in _KEEP_MAGNITUDES and all(inputs)
        return [keeps or equation.params.get("name") == "_top_as_sign" or _size(v) == 1 for v in equation.outvars]

    return walk(jaxpr, [_size(variable) == 1 for variable in jaxpr.invars], apply, lambda array: np.size(array) == 1)


def widest_value(jaxpr: Any, inputs: Sequence[bool]) -> int:
    """The most elements in any value that may depend on the marked inputs."""
    outputs = [variable for equation in dependent_equations(jaxpr, inputs) for variable in equation.outvars]
    return max([1, *map(_size, outputs)])


def _size(atom: Any) -> int:
    return math.prod(getattr(atom.aval, "shape", ()))
