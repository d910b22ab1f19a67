"""A method from two plain functions."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jspsa._core import checks, trees
from jspsa._core.keys import Seed
from jspsa._core.space import check_params
from jspsa._core.types import Array, Method, Tree
from jspsa._core.vectors import spread
from jspsa._measuring.method import measuring
from jspsa._measuring.objective import Objective
from jspsa._measuring.recipe import recipe
from jspsa._problem.budget import UNLIMITED
from jspsa._transforms.bounds import bounded
from jspsa.extend._stacks import as_like, as_stack


class MethodState(NamedTuple):
    count: Array  # type: ignore[assignment]
    inner: Any


@recipe
def method(init: Callable[[Tree], Any], step: Callable[..., tuple[Tree, Any]]) -> Method:
    """A method that is counted, bounded, batched and resumable, and runs on a black box, like the library's own.

    `measure(points, *, paired=False, when=None)` gives the loss at each of `points`, which are stacked on a leading
    axis, with NaN for each that failed. Lower is always better. With `paired=True` all get the same noise, and with
    `paired=n`, each n in a row. Where the traced flag `when` is false, nothing is measured or counted, and the values
    are NaN. Call it as often as you like, but directly in `step`, not inside `vmap`, `scan` or `cond`.

    `measure.lower` and `measure.upper` are the bounds, shaped like `params` and infinite where there are none.
    `measure.admitted(points)` gives the points as they are measured: within the bounds, rounded and projected.
    `measure.remaining` is what the budget leaves after the batches of this step that have no `when`.

    Args:
        init: `init(params)` gives the first state: any pytree of arrays.
        step: `step(state, params, measure, key)` gives the updates, which are added to the parameters, and the next
            state. It is a pure JAX function. `key` differs at every step.

    Examples:
        >>> import jax, jax.numpy as jnp, jspsa
        >>> def step(state, params, measure, key):
        ...     moves = 0.1 * jax.random.normal(key, (8, *params.shape))
        ...     return moves[jnp.nanargmin(measure(params + moves))], state
        >>> best_of_8 = jspsa.extend.method(lambda params: (), step)
        >>> jspsa.minimize(lambda x: (x - 3) ** 2, 0.0, best_of_8, key=0, max_evals=401).x.round().item()
        3.0
    """
    for name, function in (("init", init), ("step", step)):
        if not callable(function):
            raise TypeError(f"`{name}` must be a function, not {function!r}.")

    def first_state(params: Tree) -> MethodState:
        check_params(params)
        return MethodState(jnp.zeros((), jnp.int32), init(params))

    def update(_: Tree, state: MethodState, params: Tree, objective: Objective, seed: Seed) -> tuple[Tree, Any]:
        params = jax.tree.map(jnp.asarray, params)
        outcome = step(state.inner, params, _Measure(objective, params, seed), seed.fold("step").key())
        if not isinstance(outcome, tuple) or len(outcome) != 2:
            raise TypeError("`step` must return two things: `updates, state`.")
        updates = bounded(as_like("The updates that `step` returns", outcome[0], params), params, objective.box)
        return updates, MethodState(optax.safe_increment(state.count), outcome[1])

    return measuring("extend.method", first_state, update)


class _Measure:
    def __init__(self, objective: Objective, params: Tree, seed: Seed) -> None:
        self._objective, self._params, self._seed, self._batches = objective, params, seed, itertools.count()
        bounds = objective.box or (-jnp.inf, jnp.inf)
        self.lower, self.upper = (trees.unravel(spread(bound, params), params) for bound in bounds)
        self.remaining = UNLIMITED.evals if objective.ledger.spare is None else objective.ledger.spare

    def __call__(self, points: Tree, *, paired: bool | int = False, when: Array | None = None) -> Array:
        objective = self._objective
        objective.ledger.require_top_level()
        points, size = as_stack("The points for `measure`", points, self._params)
        shared = size if paired is True else 1 if paired is False else checks.whole("paired", paired)
        if paired:
            objective.require_pairing()
        if when is not None and (jnp.shape(when) or jnp.result_type(when) != jnp.bool_):
            raise TypeError("`when` must be one boolean, for the whole batch.")
        point = lambda index: jax.tree.map(lambda leaf: leaf[index], points)
        return objective.measure(point, size, self._seed.fold("measure", next(self._batches)), shared=shared, when=when)

    def admitted(self, points: Tree) -> Tree:
        points, _ = as_stack("The points for `measure.admitted`", points, self._params)
        return jax.vmap(lambda point: trees.unravel(self._objective.admitted(trees.ravel(point)), point))(points)
