"""The blocks that turn measurements of a loss into a gradient for any Optax optimizer, and that into a step."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax

from jspsa._core import checks, trees
from jspsa._core.gains import perturbation_gain, warn_if_too_small
from jspsa._core.keys import Seed
from jspsa._core.space import check_params
from jspsa._core.types import Array, Gain, Loss, Method, Schedule, Tree
from jspsa._core.xla import materialize
from jspsa._measuring import order
from jspsa._measuring.method import is_placeholder, measuring
from jspsa._measuring.objective import Objective
from jspsa._measuring.recipe import recipe
from jspsa.estimators import Estimator, simultaneous
from jspsa.estimators._estimate import estimate, free_leaves


class CountState(NamedTuple):
    """The state of a block that only needs to know which step it is."""

    count: Array  # type: ignore[assignment]

    @classmethod
    def start(cls, params: Tree = None) -> "CountState":
        return cls(jnp.zeros((), jnp.int32))

    def advance(self) -> "CountState":
        return CountState(optax.safe_increment(self.count))


@recipe
def estimate_gradient(c: Gain, estimator: Estimator | None = None, *, paired: bool = False, mask: Any = None) -> Method:
    """Measure the loss around the parameters and emit a gradient estimate. Chain any Optax optimizer after it.

    `update(None, state, params, value_fn=loss, key=key, **extras)` ignores the incoming updates. It also takes
    `lower=` and `upper=`, and keeps its probes between them; add `keep_in_bounds()` to keep the parameters there too.

    Args:
        c: The size of a perturbation: a constant, or an Optax schedule.
        estimator: One of `jspsa.estimators`; `simultaneous()` by default, at two measurements a step.
        paired: Give the measurements of one difference the same key (common random numbers).
        mask: Which leaves to train: a tree of bools, a prefix of one, or a function of the parameters that
            returns one. The others are not perturbed, and their gradient is zero.

    Examples:
        >>> import jax, jax.numpy as jnp, jspsa, optax
        >>> opt = optax.chain(jspsa.estimate_gradient(c=0.1), optax.sgd(0.25))
        >>> x = jnp.array([2.0])
        >>> updates, _ = opt.update(None, opt.init(x), x, value_fn=lambda x: x[0] ** 2, key=jax.random.key(0))
        >>> round(float(optax.apply_updates(x, updates)[0]), 3)
        1.0
    """
    return measure_gradient(perturbation_gain(c), estimator, paired=paired, mask=mask, finish=trees.cast_like)


def measure_gradient(
    c: Schedule,
    estimator: Estimator | None = None,
    *,
    paired: bool = False,
    mask: Any = None,
    finish: Callable[[Tree, Tree], Tree] = lambda gradient, params: gradient,
) -> Method:
    """`estimate_gradient` in the working dtype, so that a slope too steep for float16 still gives a fine step."""
    chosen = simultaneous() if estimator is None else estimator
    paired = check_estimator(chosen, paired)

    def init(params: Tree) -> CountState:
        if not is_placeholder(params):
            trained = trees.split(params, free_leaves(mask, params))[0]
            check_params(trained)
            warn_if_too_small(c, trained)
        return CountState.start()

    def step(_: Tree, state: CountState, params: Tree, objective: Objective, seed: Seed) -> tuple[Tree, CountState]:
        free = free_leaves(mask, params)
        check_params(trees.split(params, free)[0])
        found = estimate(objective, params, c(state.count), chosen, seed, state.count, paired=paired, free=free)
        objective.report(gradient=found.gradient)
        return finish(found.gradient, params), state.advance()

    return measuring("estimate_gradient", init, step, order.ESTIMATE)


def check_estimator(estimator: Estimator, paired: bool) -> bool:
    """Check the two arguments together, and return `paired` as a bool."""
    if not isinstance(estimator, Estimator):
        raise TypeError(f"`estimator` must be a call like `jspsa.estimators.simultaneous()`, not {estimator!r}.")
    if checks.flag("paired", paired) and estimator.sides == 0:
        warnings.warn("`paired=True` has no effect: this `estimator` takes no difference. Leave it out.", stacklevel=2)
    return bool(paired)


def grad(loss: Loss, c: Gain, estimator: Estimator | None = None, *, paired: bool = False, mask: Any = None) -> Loss:
    """A stand-in for `jax.grad(loss)` that only measures the loss, for a framework that calls the optimizer itself.

    It returns `g(params, *, key, **extras)`. That has no state, so give it a fresh key at each call.
    The other arguments are those of `estimate_gradient`, but `c` is a number.

    Examples:
        >>> import jax, jax.numpy as jnp, jspsa
        >>> g = jspsa.grad(lambda x, slope: slope * x, c=0.5)
        >>> float(g(jnp.array(1.0), key=jax.random.key(0), slope=3.0))
        3.0
    """
    if not callable(loss):
        raise TypeError(f"`loss` must be a function of the parameters, not {loss!r}.")
    checks.positive("c", c)
    block = estimate_gradient(c, estimator, paired=paired, mask=mask)
    if estimator is not None and estimator.cyclic:
        raise ValueError(
            "This `estimator` takes its directions from the step count, which `grad` does not keep, so every call "
            "would use the same ones. Use `estimate_gradient`, or random perturbations."
        )

    def gradient(params: Tree, *, key: Array, **extras: Any) -> Tree:
        return block.update(None, block.init(params), params, value_fn=loss, key=key, **extras)[0]

    return gradient


def descend(gain: Schedule) -> Method:
    """`-gain(k) * updates`. Unlike Optax's own scaling it keeps a small gain that float16 would round to zero."""

    def update(updates: Tree, state: CountState, params: Tree = None, **extras: Any) -> tuple[Tree, CountState]:
        return trees.scaled(materialize(-gain(state.count)), updates), state.advance()

    return optax.GradientTransformationExtraArgs(CountState.start, update)
