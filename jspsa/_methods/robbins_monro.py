"""Methods that read a noisy gradient or residual from their updates."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax

from jspsa._core import magnitudes, trees
from jspsa._core.gains import step_gain
from jspsa._core.types import Array, Gain, Method, Scalar, Tree
from jspsa._measuring import order
from jspsa._measuring.recipe import recipe
from jspsa._transforms.bounds import keep_in_bounds
from jspsa._transforms.gradient import descend
from jspsa._transforms.reading import require_updates


@recipe
def robbins_monro(a: Gain, *, A: Scalar = 0, alpha: Scalar = 1.0) -> Method:
    """Find a root of a function that is measured with noise (Robbins and Monro, 1951).

        x ← x - a_k Y,   a_k = a / (k + 1 + A)^alpha

    Y is the incoming `updates`: your own measurement of a function that increases through its root, or a
    stochastic gradient. An entry that is not finite is left out. It needs no `value_fn` or `key`, and runs in your own
    loop, or in a driver after `estimate_gradient`.

    Args:
        a: The step gain, or an Optax schedule to use as it is. With `alpha=1`, the best is one over the slope of Y at
            the root, and less than half of that converges slowly.
        A: Damps the first steps.
        alpha: How fast steps shrink. 0 is steepest descent with a constant gain.

    Examples:
        >>> import jax.numpy as jnp, jspsa, optax
        >>> opt, x = jspsa.robbins_monro(a=1.0), jnp.array(0.0)
        >>> state = opt.init(x)
        >>> for sample in (2.0, 4.0, 9.0):  # the root of E[x - sample] is the mean
        ...     updates, state = opt.update(x - sample, state, x)
        ...     x = optax.apply_updates(x, updates)
        >>> float(x)
        5.0
    """
    return _reading("robbins_monro", descend(step_gain(a, A, alpha)))


class KestenState(NamedTuple):
    reversals: Array
    previous: Tree  # the last measurement that was not zero


@recipe
def kesten(a: Gain, *, A: Scalar = 0, alpha: Scalar = 1.0) -> Method:
    """`robbins_monro` with a gain that shrinks only when the direction reverses (Kesten, 1958).

        x ← x - a Y / (s + 1 + A)^alpha,   then   s ← s + 1 if Y · Y_previous < 0

    Steps that agree mean that the root is far, so the gain stays. This is Delyon and Juditsky's (1993) form for
    several parameters. It reads Y as `robbins_monro` does. Choose it when the start may be far and `a` too small.

    Y must point the same way while the root is far: a stochastic gradient, a residual, or finite differences.
    Two simultaneous perturbation estimates often point apart by chance, which counts as a reversal.

    Args:
        a: The step gain, or an Optax schedule, which is read at s.
        A: Damps the first steps.
        alpha: How fast steps shrink.

    Examples:
        >>> import jax.numpy as jnp, jspsa, optax
        >>> differences = jspsa.estimate_gradient(0.1, jspsa.estimators.finite_difference())
        >>> method = optax.chain(differences, jspsa.kesten(a=0.05))
        >>> jspsa.minimize(lambda x: jnp.sum((x - 100) ** 2), jnp.zeros(3), method, key=0, steps=100).x.round().tolist()
        [100.0, 100.0, 100.0]
    """
    gain = step_gain(a, A, alpha)

    def init(params: Tree) -> KestenState:
        return KestenState(jnp.zeros((), jnp.int32), trees.zeros(params))

    def update(updates: Tree, state: KestenState, params: Tree = None, **extras: Any) -> tuple[Tree, KestenState]:
        direction = magnitudes.reduced(updates)
        turned = trees.dot(direction, magnitudes.reduced(state.previous)) < 0
        # A failed estimate is zero, and must not hide the reversal that follows it.
        previous = trees.select(trees.norm(direction) > 0, trees.cast_like(updates, state.previous), state.previous)
        return trees.scaled(-gain(state.reversals), updates), KestenState(state.reversals + turned, previous)

    return _reading("kesten", optax.GradientTransformationExtraArgs(init, update))


def _reading(name: str, gain: Method) -> Method:
    def measured(updates: Tree, params: Tree) -> Tree:
        require_updates(name, updates)
        return trees.finite_or_zero(updates)

    return order.block(name, order.GAIN, optax.chain(optax.stateless(measured), gain, keep_in_bounds()))
