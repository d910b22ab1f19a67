"""A pair of probes for each example of a minibatch, which move the outputs of a network's layers."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jspsa._core import checks, trees
from jspsa._core.keys import Seed
from jspsa._core.types import Array, Tree
from jspsa._losses.loss import Signature, Wrapped
from jspsa._losses.response import unwrap
from jspsa._measuring.objective import Objective
from jspsa._measuring.recipe import recipe
from jspsa.estimators._design import Estimator, Measured, mean_weights, pooled
from jspsa.estimators._factored.evaluator import require_room
from jspsa.estimators._factored.examples import examine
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
    What follows the last product, such as a softmax, is run again with each output's sign flipped, where that costs
    little. The last layer's estimate is then free of noise, and adds none to the others'.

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

        def probe(shadows: Tree, side: Array, row: Array, example: Tree, flipped: Array) -> tuple[Array, Tree]:
            def weight(path: Any, leaf: Array, shadow: Array) -> Factored:
                return Factored(leaf, leaves=frozenset([jax.tree_util.keystr(path)]), shadow=shadow)

            room = functools.partial(require_room, 2 * size)
            walker = NodeEvaluator(
                room, offset=jnp.where(side, -c, c), seed=seed, row=row, groups=groups, flipped=flipped
            )
            given = jax.tree.map(lambda leaf: Factored(leaf, varies=True), (example, key(row, side)))
            found = walker.call(loss, jax.tree.map_with_path(weight, moving, shadows), *given)
            return lax.pmean(walker.credit(), SIDES), found

        def run(shadows: Tree) -> tuple[Array, Tree]:
            flips = jax.vmap(probe, (None, None, None, None, 0))  # only what follows the head depends on this axis
            rows = jax.vmap(flips, (None, None, 0, 0, None), axis_name=EXAMPLES)
            # Outermost, so that each side is a block of memory.
            sides = jax.vmap(rows, (None, 0, None, None, None), (None, 0), SIDES)
            return sides(shadows, lax.iota(jnp.int32, 2), numbers, examples, lax.iota(jnp.int32, 1 + groups))

        numbers, examples = jnp.arange(size, dtype=jnp.int32), jax.tree.map(lambda leaf: leaf[:, None], batch)
        shapes, groups = examine(lambda point, rows: loss(point, rows, seed.key()), moving, batch)
        _, transpose, found = jax.vjp(run, moving, has_aux=True)
        found = found if (has_aux := objective.response.has_aux) else (found, None)
        flipped = jnp.subtract(*objective.response.loss(found[0][:, :, 1:])) / (2 * c)
        values, aux = jax.tree.map(lambda leaf: leaf[:, :, 0], found)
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
        return Measured(flat[: 2 * size], lambda slopes: transpose(_weights(slopes, flipped))[0], rises)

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


def _weights(slopes: Array, flipped: Array) -> Array:
    """For each example's credits: what its slope owes to all but the head, and to each group of that."""
    parts = (slopes[:, None] - flipped) / 2
    parts = jnp.column_stack([slopes - parts.sum(1), parts])
    return jax.vmap(mean_weights, 1, 1)(jnp.where(jnp.isfinite(parts[:, :1]), parts, slopes[:, None]))


def _joined(values: Array, leaves: Array, whole: Any) -> Array:
    """A leaf of aux as a minibatch gives it, from the examples' own. `whole` has its shape for another number."""
    along = [axis for axis, length in enumerate(leaves.shape[1:]) if length != whole.shape[axis]]
    return lax.collapse(jnp.moveaxis(leaves, 0, along[0]), along[0], along[0] + 2) if along else pooled(values, leaves)
