"""What the trace of a loss shows of how it treats its examples."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params
from jax.extend.source_info_util import summarize

from jspsa._batching.jaxprs import nested, walk
from jspsa._batching.vocabulary import has_known_cost
from jspsa._core import trees
from jspsa._core.types import Tree
from jspsa.estimators._factored.evaluator import CALLS, PRODUCTS

# The numbers that the head's probes may compute for one example: a few microseconds' worth, or a few percent of a pass.
_SPARE_WORK, _WEIGHTS_PER_WORK = 2048, 512


def examine(loss: Callable[[Tree, Tree], Tree], params: Tree, batch: Tree) -> tuple[Tree, int]:
    """Refuse a loss that mixes its examples. Give the shapes of what it returns for several, and its head's groups.

    It is traced on a number of examples that divides none of its other axes, so that shapes show where they go.
    """

    def trace(count: int) -> tuple[Any, Tree]:
        rows = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((count, *leaf.shape[1:]), leaf.dtype), batch)
        try:
            return jax.make_jaxpr(loss, return_shape=True)(params, rows)
        except (AssertionError, TypeError, ValueError) as error:
            jax.eval_shape(loss, params, batch)  # a fault that has nothing to do with the number
            raise ValueError(
                f"`per_example` needs a loss that takes any number of examples, and this one fails on {count}. "
                "Name in `over` every array that has a row for each example, the labels too."
            ) from error

    def shapes(atoms: Any) -> list[tuple[int, ...]]:
        return [getattr(atom.aval, "shape", ()) for atom in atoms]

    equations = [inner for equation in trace(1)[0].eqns for inner in nested(equation)]
    lengths = {length for e in equations for shape in shapes([*e.invars, *e.outvars]) for length in shape if length}
    count = next(n for n in itertools.count(7) if all(math.gcd(n, length) == 1 for length in lengths))

    def axes(shape: tuple[int, ...]) -> list[int]:
        return [axis for axis, length in enumerate(shape) if length and length % count == 0]

    def written(equation: Any) -> int:
        """How many numbers, for one example."""
        return sum(math.prod(shape) // count for shape in shapes(equation.outvars) if axes(shape))

    def summed(equation: Any, inputs: list[bool]) -> list[bool]:
        """Which outputs come from a sum over the examples."""
        name, operands, outputs = equation.primitive.name, shapes(equation.invars), shapes(equation.outvars)
        bodies = [] if name.startswith("scatter") else [b for b in jaxprs_in_params(equation.params) if not b.constvars]
        found = [walk(b, [*[False] * len(b.invars), *inputs][len(inputs) :], summed, lambda _: False) for b in bodies]
        if whole := [flags for flags in found if len(flags) == len(outputs)]:
            return list(map(any, zip(*whole, strict=True)))
        along = equation.params.get("dimension", equation.params.get("axis"))
        is_ordered = name in ("sort", "cumsum", "cumlogsumexp", "top_k") and along in axes(operands[0])
        if is_ordered or any(len(axes(shape)) > (0 if any(inputs) else 1) for shape in outputs):
            raise ValueError(
                f"`per_example` needs a mean over the examples, but the loss mixes them in `{name}`, at "
                f"{summarize(equation.source_info)}. Use `low_rank`, or for BatchNorm, its running statistics."
            )
        is_sum = name in ("reduce_sum", "psum", "dot_general") and any(map(axes, operands))
        return [any(inputs) or (is_sum and not axes(shape)) for shape in outputs]

    program, returned = trace(count)
    walk(program, [False] * len(program.in_avals), summed, lambda _: False)
    return returned, _count_groups(program, written, trees.size(params))


def _count_groups(program: Any, written: Callable[[Any], int], weights: int) -> int:
    """One for each output of the last product, as far as running the rest of the loss again for each costs little."""
    work = 0
    for equation in reversed([inner for outer in program.eqns for inner in nested(outer)]):
        name = equation.primitive.name
        if name in PRODUCTS:
            return min(written(equation), max(_SPARE_WORK, weights // _WEIGHTS_PER_WORK) // max(work, 1))
        if name == "scan" or not (name in CALLS or has_known_cost(equation)):
            break
        work += written(equation)
    return 0
