"""Root finding with a matrix gain: the inverse of an estimated Jacobian."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jspsa._core import checks, magnitudes, trees
from jspsa._core.gains import perturbation_gain, step_gain, warn_if_too_small
from jspsa._core.space import Space, make_box
from jspsa._core.types import Array, Gain, Method, Scalar, Tree
from jspsa._core.vectors import ratio, spread
from jspsa._losses.loss import Signature, is_seeded
from jspsa._measuring.method import step_seed, taking_placeholder
from jspsa._measuring.objective import Objective
from jspsa._measuring.recipe import recipe
from jspsa._methods.newton.matrix import Average, check_max_step, check_size, radius, times
from jspsa._transforms.bounds import bounded
from jspsa.estimators._stencil import fit_stencil


class JacobianState(NamedTuple):
    count: Array  # type: ignore[assignment]
    jacobian: Array
    samples: Array
    variance: Array


@recipe
def adaptive_jacobian(
    a: Gain,
    c: Gain,
    *,
    A: Scalar = 0,
    alpha: Scalar = 1.0,
    gamma: Scalar = 0.101,
    paired: bool = False,
    max_step: Gain | None = None,
) -> Method:
    """Find a root of a noisy residual r, with the inverse of its estimated Jacobian as the gain of Robbins-Monro.

        Ĵ = (r(x + c_k Δ) - r(x - c_k Δ)) Δᵀ / (2 c_k),   Δ random ±1
        x ← x - a_k J̄⁻¹ r(x),   J̄ the average of the Ĵ

    Cotofrei's slides only name the method. This is Spall's (2000) form, with the feedback and the weights of `spsa2`,
    which are not his. The step is a least-squares solve, damped where a singular value is below J̄'s standard error.
    The state's `jacobian` is J̄.

    It runs in your own loop, as `update(residual, state, params, residual_fn=r, key=key, **extras)`. Like
    `robbins_monro` it reads your measurement r(x) from its first argument, and it makes two more by calling
    `residual_fn`, a JAX function that gets `key` and extras as a loss does. A residual has one number for each
    parameter, and the limit is 2,048. Choose it when the equations differ in scale or sign: with a=1 and alpha=1 it
    tends to the least error that any gain can give. The arguments are those of `spsa2`.

    Examples:
        >>> import jax, jax.numpy as jnp, jspsa
        >>> r = lambda x: jnp.array([10 * (x[1] - 2), 1 - x[0]])
        >>> opt, x = jspsa.adaptive_jacobian(a=0.5, c=0.5, alpha=0), jnp.zeros(2)
        >>> update = jax.jit(lambda x, state: opt.update(r(x), state, x, residual_fn=r, key=jax.random.key(0)))
        >>> state = opt.init(x)
        >>> for _ in range(100):
        ...     step, state = update(x, state)
        ...     x += step
        >>> x.round(2).tolist()
        [1.0, 2.0]
    """
    gain, size = step_gain(a, A, alpha), perturbation_gain(c, gamma)
    check_max_step(max_step)
    paired = checks.flag("paired", paired)

    def init(params: Tree) -> JacobianState:
        check_size("adaptive_jacobian", params)
        warn_if_too_small(size, params)
        return JacobianState(jnp.zeros((), jnp.int32), *Average.empty(params))

    def update(updates: Tree, state: Any, params: Tree = None, **extras: Any) -> tuple[Tree, JacobianState]:
        residual_fn = _residual_function(params, paired, extras)
        k, average, p = state.count, Average(*state[1:]), trees.size(params)
        seed = step_seed(extras.pop("key", None), "adaptive_jacobian", k)
        space = Space(make_box(extras.pop("lower", None), extras.pop("upper", None), params))
        stencil, signs = fit_stencil(params, space, size(k), 1.0, seed), seed.signs(params)

        def measure(side: Array, index: Array) -> Array:
            offered = {**extras, "key": seed.key(0 if paired else index)}
            keywords = Signature.of(residual_fn, 1).pick(offered, "Pass it to `update` as a keyword.")
            point = space.clip(trees.cast_like(stencil.point(side * size(k), signs), params))
            return _as_vector("`residual_fn` must return", residual_fn(point, **keywords), params)

        plus, minus = jax.vmap(measure)(jnp.array([1.0, -1.0]), jnp.arange(2))
        offset = trees.ravel(trees.scaled(size(k), signs)) * spread(
            1.0 if stencil.stretch is None else stencil.stretch, params
        )
        surprise = (plus - minus) / 2 - times(average.mean, offset)
        average = average.correct(surprise[:, None] * ratio(offset, offset**2)[None, :], p)

        push = -jnp.asarray(gain(k), offset.dtype) * _as_vector("`updates` must be a residual with", updates, params)
        push = jnp.where(trees.all_finite(push), push, 0)
        move = _damped_solve(average, push, radius(max_step, size(k), p, k))
        state = JacobianState(optax.safe_increment(k), *average)
        return bounded(trees.unravel(move, params), params, space.box), state

    return optax.GradientTransformationExtraArgs(taking_placeholder(init), update)


def _damped_solve(average: Average, target: Array, longest: Scalar) -> Array:
    """J̄⁻¹ `target`, fading to zero along each direction in which J̄ is too small for even its sign to be known."""
    unit = magnitudes.unit(average.mean)
    left, sizes, right = jnp.linalg.svd(average.mean / unit)
    floor = jnp.maximum(average.error() / unit, jnp.finfo(sizes.dtype).eps * jnp.max(sizes))
    move = times(times(target / unit, left) * ratio(sizes, jnp.maximum(sizes, floor) ** 2), right)
    return move * jnp.minimum(1, ratio(jnp.asarray(longest, move.dtype), trees.norm(move)))


def _residual_function(params: Tree, paired: bool, extras: dict[str, Any]) -> Callable[..., Tree]:
    """Take `residual_fn` out of the keywords of `update`, and refuse a call that cannot work."""
    usage = "call `update(residual, state, params, residual_fn=r, key=key)`."
    if isinstance(extras.pop("value_fn", None), Objective):
        raise TypeError(
            f"`adaptive_jacobian` finds roots, and cannot minimize a loss. Use `spsa2`, or in a loop {usage}"
        )
    if params is None:
        raise ValueError(f"`update` needs `params`: {usage}")
    if not callable(function := extras.pop("residual_fn", None)):
        raise TypeError(f"`update` needs `residual_fn`: {usage}")
    if paired and not is_seeded(function, 1):
        raise ValueError("`paired=True` gives both probes one key, but `residual_fn` takes none. Give it a `key`.")
    return function


def _as_vector(complaint: str, residual: Tree, params: Tree) -> Array:
    if trees.size(residual) != trees.size(params):
        raise ValueError(
            f"{complaint} one number for each parameter: {trees.size(params)}, not {trees.size(residual)}."
        )
    return trees.ravel(residual).astype(trees.working_dtype(params))
