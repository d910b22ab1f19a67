"""A function as what it computes now: a jaxpr that is compared by its content, and the arrays that it closed over."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jspsa._batching.jaxprs import bind, nested, walk
from jspsa._core.types import Tree
from jspsa._problem.jaxpr_key import jaxpr_key


class _Computation:
    def __init__(self, jaxpr: Any, result: Tree) -> None:
        self.jaxpr, self.result = jaxpr, result
        self.structure: Any = jax.tree.structure(result)
        self._key = jaxpr_key(jaxpr), self.structure
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Computation) and self._key == other._key)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A pytree whose leaves are the constants. Two that compute alike from them have one structure."""

    constants: list[Any]
    code: _Computation = dataclasses.field(metadata={"static": True})

    @property
    def result(self) -> Tree:
        """The shapes and dtypes of what it returns."""
        return self.code.result

    def __call__(self, *args: Tree) -> Tree:
        outputs = jax.core.eval_jaxpr(self.code.jaxpr, [], *self.constants, *jax.tree.leaves(args))
        return self.code.structure.unflatten(outputs)

    def literals(self) -> list[bytes]:
        """The numbers that are written into it."""
        return [np.asarray(literal.val).tobytes() for literal in _literals(self.code.jaxpr)]


def trace(function: Callable[..., Tree], *args: Tree) -> Traced:
    # JAX would answer for a function that it has seen with the trace that it made then.
    closed, result = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
    leaves = jax.tree.leaves(args)
    if any(map(_hides_constants, closed.jaxpr.eqns)):
        closed = jax.make_jaxpr(functools.partial(_inlined, closed))(*leaves)
    # A copy, since JAX converts a NumPy array only once while that conversion lives, even if the array changes.
    constants = [
        leaf if isinstance(leaf, jax.Array) or not hasattr(leaf, "__array__") else np.array(leaf)
        for leaf in closed.consts
    ]
    if constants:
        closed = jax.make_jaxpr(functools.partial(jax.core.eval_jaxpr, closed.jaxpr))(constants, *leaves)
    return Traced(constants, _Computation(closed.jaxpr, result))


@jax.jit
def compiled_call(function: Traced, *args: Tree) -> Tree:
    return function(*args)


def _hides_constants(equation: Any) -> bool:
    inner = equation.params["jaxpr"] if equation.primitive.name == "jit" else None
    return inner is not None and (bool(inner.consts) or any(map(_hides_constants, inner.jaxpr.eqns)))


def _inlined(closed: Any, *args: Any) -> list[Any]:
    """Run `closed` without the `jit` calls that keep arrays to themselves."""

    def apply(equation: Any, inputs: list[Any]) -> list[Any]:
        return _inlined(equation.params["jaxpr"], *inputs) if _hides_constants(equation) else bind(equation, *inputs)

    return walk(closed, args, apply)


def _literals(jaxpr: Any) -> Iterator[Any]:
    inputs = (atom for outer in jaxpr.eqns for equation in nested(outer) for atom in equation.invars)
    return (atom for atom in (*jaxpr.outvars, *inputs) if isinstance(atom, Literal))
