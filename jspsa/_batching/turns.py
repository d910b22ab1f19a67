"""Steps in turns of a fixed length, for an accelerator, where each test of a condition waits for the host."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jspsa._batching.jaxprs import bind, dependent_equations, walk
from jspsa._batching.reductions import folded
from jspsa._batching.vocabulary import is_any_replicate
from jspsa._core import trees
from jspsa._core.types import Array

Leaves = list[Any]  # with None for those that are not at hand
# Steps in a row share the kernels of their bookkeeping. Those of more operations would take too long to compile so.
UNROLL, _SHORT = 8, 400


class Turn:
    """Runs `step`, a closed jaxpr from leaves and constants to leaves, on a tile.

    The leaves in `varies` have a row for each replicate. What is the same for all, such as the gains, is computed ahead
    for all steps at once, since each would be a kernel in every step. Hints that end a kernel help only a CPU, and are
    left out. With `branchless`, what only some replicates want is computed without asking whether any does.
    """

    def __init__(self, step: Any, varies: Sequence[bool], branchless: bool) -> None:
        def inlined(equation: Any, inputs: Leaves) -> Leaves:
            if is_any_replicate(equation):
                return [True] if branchless else bind(equation, *inputs)
            if equation.primitive.name == "jit":
                return walk(equation.params["jaxpr"], inputs, inlined)
            if equation.primitive.name == "optimization_barrier":
                return inputs
            fold = all(atom.aval.size <= 2 for atom in equation.invars) and folded(equation)
            return [fold(*inputs)] if fold else bind(equation, *inputs)  # the sum of a pair would be a kernel too

        self._step = jax.make_jaxpr(lambda inputs: walk(step, inputs, inlined))(list(step.in_avals))
        jaxpr, self._varies = self._step.jaxpr, list(varies)
        changes = [new is not old for new, old in zip(jaxpr.outvars, jaxpr.invars, strict=False)]
        own, timed = (
            set(map(id, dependent_equations(jaxpr, marks + [False] * (len(jaxpr.invars) - len(marks)))))
            for marks in (self._varies, changes)
        )
        self._places = {id(e): place for place, e in enumerate(jaxpr.eqns) if id(e) in timed and id(e) not in own}
        self._unroll = UNROLL if len(own) <= _SHORT else 1

    def __call__(
        self, leaves: Leaves, constants: Leaves, live: Array, progress: Callable[[Leaves], tuple[Array, Array]]
    ) -> Leaves:
        """A step for each flag in `live`. `progress` reads whether a replicate goes on, and its count of steps."""
        is_shared = [not varies for varies in self._varies]

        def tick(shared: Leaves, _: None) -> tuple[Leaves, Leaves]:
            return _only(is_shared, self._evaluate(shared + constants, {})), shared

        def foresee(shared: Leaves) -> dict[int, Leaves]:
            found: dict[int, Leaves] = {}
            self._evaluate(shared + constants, found)
            return found

        def step(own: Leaves, live: Array, shared: Leaves, found: dict[int, Leaves]) -> Leaves:
            after = _only(self._varies, self._evaluate(_merged(own, shared) + constants, found))
            return trees.select(live & progress(own)[0], after, own)

        rows = lax.optimization_barrier(lax.scan(tick, _only(is_shared, leaves), None, len(live) + 1, unroll=True)[1])
        shared = jax.tree.map(lambda leaf: leaf[:-1], rows)
        ahead = live, shared, jax.vmap(foresee, axis_size=len(live))(shared)
        step_all = lambda own, row: (jax.vmap(step, (0, None, None, None))(own, *row), None)
        own = lax.scan(step_all, _only(self._varies, leaves), ahead, unroll=math.gcd(self._unroll, len(live)))[0]
        taken = jnp.max(progress(own)[1] - progress(leaves)[1])
        return _merged(own, jax.tree.map(lambda leaf: leaf[taken], rows))

    def _evaluate(self, inputs: Leaves, found: dict[int, Leaves]) -> Leaves:
        """What can be known of the step's outputs. What is computed ahead is taken from `found`, or put there."""

        def apply(equation: Any, operands: Leaves) -> Leaves:
            place = self._places.get(id(equation))
            if place in found:
                return found[place]
            if any(operand is None for operand in operands):
                return [None] * len(equation.outvars)
            outputs = bind(equation, *operands)
            return outputs if place is None else found.setdefault(place, outputs)

        return walk(self._step, inputs, apply)


def _only(marks: Sequence[bool], leaves: Leaves) -> Leaves:
    return [leaf if mark else None for leaf, mark in zip(leaves, marks, strict=True)]


def _merged(first: Leaves, second: Leaves) -> Leaves:
    return [b if a is None else a for a, b in zip(first, second, strict=True)]
