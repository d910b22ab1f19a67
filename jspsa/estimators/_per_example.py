"""A pair of probes for each example of a minibatch, which move the outputs of a network's layers."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxprs_in_params
from jax.extend.source_info_util import summarize

from jspsa._batching.jaxprs import nested, walk
from jspsa._core import checks, trees
from jspsa._core.keys import Seed
from jspsa._core.types import Array, Tree
from jspsa._losses.loss import Signature, Wrapped
from jspsa._losses.response import unwrap
from jspsa._measuring.objective import Objective
from jspsa._measuring.recipe import recipe
from jspsa.estimators._design import Estimator, Measured, mean_weights, pooled
from jspsa.estimators._factored.evaluator import require_room
from jspsa.estimators._factored.nodes import EXAMPLES, SIDES, NodeEvaluator
from jspsa.estimators._factored.value import Factored

_CENTRE_EVERY = 32  # examples, of which one is also measured without a probe if the rise is wanted


@recipe
def per_example(over: str | Sequence[str]) -> Estimator:
    """Give each example of a minibatch a pair of probes of its own, which move the outputs of the layers.

        y = x W ± c σ v,    g = mean over the examples of xᵀv (loss₊ - loss₋) / (2 c σ)

    v is a sign for each output, and σ about the root mean square of y, so `c` is relative: try 0.05. This is node
    perturbation. Its noise grows with the number of units, and not of weights, and every pass gives a slope.
    The mean estimate is the gradient for every leaf. Where a product has more outputs than weights, the weights are
    moved as in `low_rank`. An estimate costs two measurements for each example, and keeps each layer's inputs.

    The loss stays as it is written, and is never differentiated. It must be a mean over the examples, since it is
    called on minibatches of one. One that visibly mixes them, as BatchNorm in training or an AUC does, is refused.

    Args:
        over: The name, or the names, of the extras whose first axis is the examples. Each may be a pytree.

    Examples:
        >>> import jax, jax.numpy as jnp, jspsa
        >>> g = jspsa.grad(lambda w, rows: jnp.mean(jnp.sin(rows @ w)), 0.01, jspsa.estimators.per_example("rows"))
        >>> g(jnp.zeros(2), key=jax.random.key(0), rows=jnp.array([[1.0, 2.0], [3.0, 4.0]])).round().tolist()
        [2.0, 3.0]
    """
    names = tuple(over) if isinstance(over, list | tuple | set) else (over,)
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError(f'`over` must name the extras that hold the examples, as in `"batch"`, not {over!r}.')
    return Estimator(Examples(names))


@dataclasses.dataclass(frozen=True)
class Examples:
    """What `per_example` has in place of a design."""

    over: tuple[str, ...]

    def __call__(self, *_: Any) -> NoReturn:
        raise TypeError("This method needs directions, and `per_example` has none. Use `tuning_free`, or `low_rank`.")

    def measure(
        self,
        objective: Objective,
        moving: Tree,
        merge: Callable[[Tree], Tree],
        c: Array,
        seed: Seed,
        paired: bool,
        rise: bool,
    ) -> Measured:
        (batch, size), moving = self._batch(objective), trees.widen(moving)
        request = objective.request(None, (merge,), 1, seed)

        def loss(point: Tree, rows: Tree, key: Array) -> Tree:
            return request._replace(extras={**request.extras, **rows}).call(key, merge(point))

        def key(row: Array, side: Any) -> Array:
            return seed.key(row if paired else 3 * row + side)

        def probe(shadows: Tree, side: Array, row: Array, example: Tree) -> tuple[Array, Tree]:
            def weight(path: Any, leaf: Array, shadow: Array) -> Factored:
                return Factored(leaf, leaves=frozenset([jax.tree_util.keystr(path)]), shadow=shadow)

            room = functools.partial(require_room, 2 * size)
            walker = NodeEvaluator(room, offset=jnp.where(side, -c, c), seed=seed, row=row)
            given = jax.tree.map(lambda leaf: Factored(leaf, varies=True), (example, key(row, side)))
            found = walker.call(loss, jax.tree.map_with_path(weight, moving, shadows), *given)
            return lax.pmean(walker.credit(), SIDES), found

        def run(shadows: Tree) -> tuple[Array, Tree]:
            rows = jax.vmap(probe, (None, None, 0, 0), axis_name=EXAMPLES)
            sides = jax.vmap(rows, (None, 0, None, None), (None, 0), SIDES)  # outermost, so each is a block of memory
            return sides(shadows, jnp.arange(2, dtype=jnp.int32), numbers, examples)

        numbers, examples = jnp.arange(size, dtype=jnp.int32), jax.tree.map(lambda leaf: leaf[:, None], batch)
        shapes = _without_mixing(lambda point, rows: loss(point, rows, seed.key()), moving, batch)
        _, transpose, found = jax.vjp(run, moving, has_aux=True)
        values, aux = found if (has_aux := objective.response.has_aux) else (found, None)
        flat = jnp.moveaxis(values, 0, 1).reshape(2 * size, *values.shape[2:])
        few = -(-size // _CENTRE_EVERY) * rise
        if few:
            firsts = jax.tree.map(lambda leaf: leaf[:few], (numbers, examples))
            flat = jnp.concatenate([flat, jax.vmap(lambda row, rows: loss(moving, rows, key(row, 2)))(*firsts)])
        made: Any = lambda _, i: (flat[i], None) if has_aux else flat[i]
        flat = objective.measure(lambda _: merge(moving), len(flat), seed, shortcut=made)  # which counts them
        if has_aux:
            sides = jax.vmap(lambda values, aux: jax.tree.map(functools.partial(_joined, values), aux, shapes[1]))
            objective.ledger.aux = jnp.zeros(2), sides(values, aux)
        rises = flat[: 2 * few].reshape(few, 2).mean(1) - flat[2 * size :] if few else None
        return Measured(flat[: 2 * size], lambda slopes: transpose(mean_weights(slopes))[0], rises)

    def _batch(self, objective: Objective) -> tuple[Tree, int]:
        function, extras = unwrap(objective.loss), objective.extras
        if isinstance(function, Wrapped) or objective.response.points > 1 or not objective.space.is_plain:
            raise TypeError(
                "`per_example` moves values inside a JAX loss, in a training loop of your own. It cannot serve a "
                "driver such as `minimize`, a black box, a `difference` or bounds. Use `low_rank`."
            )
        takes = Signature.of(function, 1)
        known = extras.keys() if takes.takes_all else takes.names & extras.keys()
        for name in set(self.over) - known:
            raise ValueError(
                f"`over` names `{name}`, which must be an argument of the loss, and be passed as an extra. "
                + (checks.nearest_name(name, known) if known else "The loss gets none.")
            )
        batch = {name: extras[name] for name in self.over}
        shapes = {jax.tree_util.keystr(path): np.shape(leaf) for path, leaf in jax.tree.leaves_with_path(batch)}
        if len(lengths := {shape[:1] for shape in shapes.values()}) != 1 or lengths & {(), (0,)}:
            raise ValueError(f"The arrays that `over` names must have the same examples on their first axis: {shapes}.")
        return jax.tree.map(jnp.asarray, batch), lengths.pop()[0]


def _joined(values: Array, leaves: Array, whole: Any) -> Array:
    """A leaf of aux as a minibatch gives it, from the examples' own. `whole` has its shape for another number."""
    along = [axis for axis, length in enumerate(leaves.shape[1:]) if length != whole.shape[axis]]
    return lax.collapse(jnp.moveaxis(leaves, 0, along[0]), along[0], along[0] + 2) if along else pooled(values, leaves)


def _without_mixing(loss: Callable[[Tree, Tree], Tree], params: Tree, batch: Tree) -> Tree:
    """Refuse a loss that mixes its examples, or else give the shapes of what it returns for several.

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
    return returned
