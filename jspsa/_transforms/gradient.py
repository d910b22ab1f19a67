"""The blocks that turn measurements of a loss into a gradient for any Optax optimizer, and that into a step."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jspsa._core import checks, trees
from jspsa._core.gains import perturbation_gain, warn_if_too_small
from jspsa._core.keys import Seed
from jspsa._core.space import check_params
from jspsa._core.types import Array, Gain, Loss, Method, Schedule, Tree
from jspsa._core.xla import materialize
from jspsa._losses.response import Marked, WithAux, unwrap
from jspsa._measuring import order
from jspsa._measuring.method import bind, is_placeholder, measuring
from jspsa._measuring.objective import Objective
from jspsa._measuring.recipe import recipe
from jspsa.estimators import Estimator, simultaneous
from jspsa.estimators._design import pooled
from jspsa.estimators._estimate import estimate, free_leaves
from jspsa.estimators._per_example import Examples


class CountState(NamedTuple):
    """The state of a block that only needs to know which step it is."""

    count: Array  # type: ignore[assignment]

    @classmethod
    def start(cls, params: Tree = None) -> "CountState":
        return cls(jnp.zeros((), jnp.int32))

    def advance(self) -> "CountState":
        return CountState(optax.safe_increment(self.count))


@recipe
def estimate_gradient(
    c: Gain, estimator: Estimator | None = None, *, paired: bool = False, mask: Any = None, ranks: bool = False
) -> Method:
    """Measure the loss around the parameters and emit a gradient estimate. Chain any Optax optimizer after it.

    Call `update(None, state, params, value_fn=loss, key=key, **extras)`. It also takes `lower=` and `upper=`,
    and keeps its probes between them; add `keep_in_bounds()` to keep the parameters there too.

    Args:
        c: The size of a perturbation: a constant, or an Optax schedule.
        estimator: One of `jspsa.estimators`; `simultaneous()` by default, at two measurements a step.
        paired: Give the measurements of one difference the same key (common random numbers).
        mask: Which leaves to train: a tree of bools, a prefix of one, or a function of the parameters that
            returns one. The others are not perturbed. They keep the gradient that you pass in place of None, as from
            backpropagation; with none, or with the parameters themselves, theirs is zero.
        ranks: Use the ranks of a step's values, from -1/2 to 1/2, in their place, as evolution strategies do. Outliers
            and the scale of the loss then do not matter, but the mean is no longer the gradient. Use several pairs.

    Examples:
        >>> import jax, jax.numpy as jnp, jspsa, optax
        >>> opt = optax.chain(jspsa.estimate_gradient(c=0.1), optax.sgd(0.25))
        >>> x = jnp.array([2.0])
        >>> updates, _ = opt.update(None, opt.init(x), x, value_fn=lambda x: x[0] ** 2, key=jax.random.key(0))
        >>> round(float(optax.apply_updates(x, updates)[0]), 3)
        1.0
    """
    if checks.flag("ranks", ranks) and isinstance(getattr(estimator, "design", None), Examples):
        raise ValueError("`ranks=True` would rank the examples of `per_example`, not its probes. Use `low_rank`.")
    return measure_gradient(
        perturbation_gain(c), estimator, paired=paired, mask=mask, ranks=ranks, finish=trees.cast_like
    )


def measure_gradient(
    c: Schedule,
    estimator: Estimator | None = None,
    *,
    paired: bool = False,
    mask: Any = None,
    ranks: bool = False,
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

    def step(given: Tree, state: CountState, params: Tree, objective: Objective, seed: Seed) -> tuple[Tree, CountState]:
        free = free_leaves(mask, params)
        check_params(trees.split(params, free)[0])
        found = estimate(
            objective, params, c(state.count), chosen, seed, state.count, paired=paired, free=free, ranks=ranks
        )
        objective.report(gradient=found.gradient)
        return finish(_beside(found.gradient, given, params, free), params), state.advance()

    return measuring("estimate_gradient", init, step, order.ESTIMATE)


def _beside(estimated: Tree, given: Tree, params: Tree, free: Tree) -> Tree:
    """`estimated`, with the gradients that were `given` for the leaves that are not `free`."""

    def one(is_free: bool, found: Array, leaf: Any, own: Any) -> Array:
        # NNX insists on gradients, and so is given the parameters in their place.
        return found if is_free or own is None or own is leaf or own.dtype == jax.dtypes.float0 else own

    if given is None or all(jax.tree.leaves(free)):
        return estimated
    try:
        return jax.tree.map(one, free, estimated, params, given)
    except (AttributeError, ValueError) as error:
        raise ValueError("`updates` must be None, or arrays structured like `params`. A leaf may be None.") from error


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
    both = value_and_grad(loss, c, estimator, paired=paired, mask=mask)

    def gradient(params: Tree, *, key: Array, **extras: Any) -> Tree:
        return both(params, key=key, **extras)[1]

    return gradient


def value_and_grad(
    loss: Loss,
    c: Gain,
    estimator: Estimator | None = None,
    *,
    has_aux: bool = False,
    paired: bool = False,
    mask: Any = None,
) -> Callable[..., tuple[Any, Tree]]:
    """Like `grad`, but for `jax.value_and_grad`: it gives `(value, gradient)`, or `((value, aux), gradient)`.

    Value and aux cost no further pass. They are the means over the probes that did not fail, so the value is off by a
    term in c². A leaf of aux that is not floating comes from the first probe. With `per_example`, one that has an axis
    for the examples has them all. A `difference` has a value of NaN.

    Examples:
        >>> import jax, jax.numpy as jnp, jspsa
        >>> g = jspsa.value_and_grad(lambda x: (3 * x, {"half": x / 2}), c=0.5, has_aux=True)
        >>> jax.tree.map(float, g(jnp.array(2.0), key=jax.random.key(0)))
        ((6.0, {'half': 1.0}), 3.0)
    """
    if not callable(loss):
        raise TypeError(f"`loss` must be a function of the parameters, not {loss!r}.")
    if (has_aux := checks.flag("has_aux", has_aux)) and unwrap(loss) is not loss:
        raise TypeError("`has_aux=True` needs a plain function, not a `difference`, `misfit` or `constrained` loss.")
    checks.positive("c", c)
    block = estimate_gradient(c, estimator, paired=paired, mask=mask)
    if estimator is not None and estimator.cyclic:
        raise ValueError(
            "This `estimator` takes its directions from the step count, which `grad` does not keep, so every call "
            "would use the same ones. Use `estimate_gradient`, or random perturbations."
        )

    def both(params: Tree, *, key: Array, **extras: Any) -> tuple[Any, Tree]:
        objective = bind(params, Marked(loss, WithAux()) if has_aux else loss, **extras)
        gradient, ledger = (
            block.update(None, block.init(params), params, value_fn=objective, key=key)[0],
            objective.ledger,
        )
        value = ledger.total / jnp.asarray(ledger.levels, jnp.result_type(float))
        if not has_aux:
            return value, gradient
        return (value, jax.tree.map(functools.partial(pooled, ledger.aux[0]), ledger.aux[1])), gradient

    return both


def descend(gain: Schedule) -> Method:
    """`-gain(k) * updates`. Unlike Optax's own scaling it keeps a small gain that float16 would round to zero."""

    def update(updates: Tree, state: CountState, params: Tree = None, **extras: Any) -> tuple[Tree, CountState]:
        return trees.scaled(materialize(-gain(state.count)), updates), state.advance()

    return optax.GradientTransformationExtraArgs(CountState.start, update)
