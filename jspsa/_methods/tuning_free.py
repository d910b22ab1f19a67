"""An optimizer for training loops that measures its own probe size and rate."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jspsa._core import checks, magnitudes, trees
from jspsa._core.keys import Seed
from jspsa._core.space import check_params
from jspsa._core.types import Array, Method, Tree
from jspsa._measuring.method import measuring
from jspsa._measuring.objective import Objective
from jspsa._measuring.recipe import recipe
from jspsa._transforms.bounds import bounded
from jspsa._transforms.gradient import check_estimator
from jspsa.estimators import Estimator, simultaneous
from jspsa.estimators._estimate import Estimate, estimate, free_leaves
from jspsa.estimators._per_example import Examples

_BEND = 0.25  # a pair's rise over its half difference, up to which the loss counts as straight
_FIRST_WIDTH, _WIDEST, _FLAT_WIDTH = 1e-3, 0.2, 10.0  # only where no probe tells anything does it go on to the last
_PAIRS = 16  # that a running size of the slopes rests on
_FAN = 0.15  # a weight's usual size over that of its output, for a leaf that starts from zero
_DECAY = 0.99  # of Adam's second moment
_ADAM = optax.scale_by_adam(b2=_DECAY, eps=1e-30)


class TuningFreeState(NamedTuple):
    """`value` is the mean loss of the last step's probes, and `width` the next probe over the size of what it moves."""

    count: Array  # type: ignore[assignment]
    value: Array
    width: Array
    slope: Array  # the running size of a slope
    sizes: Array  # of the leaves at the start
    moments: Any  # Adam's for `per_example`, or else the running size of the estimate, in units of `slope`


@recipe
def tuning_free(steps: int, estimator: Estimator | None = None, *, paired: bool = False, mask: Any = None) -> Method:
    """A whole optimizer for a training loop, with no probe size and no rate.

        step = min(D √(3 / steps), c √q) (1 - k / steps),   for an entry, over its leaf's root mean square

    The first bound lets pure noise move a leaf by D times its size over the run: 2, or with `per_example` 1, and ½ for
    a matrix. The second keeps descent with q pairs of probes stable, since the relative probe size c is steered to
    where curvature makes a quarter of what a pair measures. That takes one more measurement in a step, at the centre,
    or with `per_example` one for each 32 examples. A run with fewer pairs than weights takes only a part of the second.

    The state has a few numbers for each leaf, and with `per_example` also Adam's moments. `state.value` is the last
    step's mean loss. The scale of the loss and of each leaf do not matter, but for a leaf that starts from zero: only
    `per_example` measures its scale, and the others take that of the smallest leaf.

    Args:
        steps: How many you will make. The rate falls to zero over them, and stays there.
        estimator: Any of `jspsa.estimators`; `simultaneous()` by default.
        paired: Give both sides of a probe the same key (common random numbers).
        mask: Which leaves to train, as in `estimate_gradient`. The others do not move.

    Examples:
        >>> import jax.numpy as jnp, jspsa
        >>> loss = lambda x: 1e6 * jnp.sum((x - jnp.array([30.0, 10.0])) ** 2)
        >>> jspsa.minimize(loss, [1.0, 2.0], jspsa.tuning_free(300), key=0, steps=300).x.round(1).tolist()
        [30.0, 10.0]
    """
    steps, chosen = checks.whole("steps", steps), simultaneous() if estimator is None else estimator
    paired, by_example = check_estimator(chosen, paired), isinstance(chosen.design, Examples)
    chosen = dataclasses.replace(chosen, sides=max(chosen.sides, 1))  # the centre is measured in any case
    longest = (3 / steps) ** 0.5

    def init(params: Tree) -> TuningFreeState:
        moving, zero = trees.split(params, free_leaves(mask, params))[0], lambda: jnp.zeros((), jnp.result_type(float))
        check_params(moving)
        moments = _ADAM.init(trees.zeros(moving)) if by_example else zero()
        return TuningFreeState(jnp.zeros((), jnp.int32), zero(), zero() + _FIRST_WIDTH, zero(), _sizes(moving), moments)

    def step(_: Tree, state: TuningFreeState, params: Tree, objective: Objective, seed: Seed) -> tuple[Tree, Any]:
        free, count, c, done = (
            free_leaves(mask, params),
            state.count,
            state.width,
            state.count.astype(state.width.dtype),
        )
        moving = trees.split(params, free)[0]
        least = jnp.min(state.sizes, where=state.sizes > 0, initial=jnp.inf)
        floors = jnp.where(state.sizes > 0, state.sizes, jnp.nan_to_num(least, posinf=1))
        units = _per_leaf(jnp.maximum(floors, _sizes(moving)), moving)
        found = estimate(objective, params, c, chosen, seed, count, paired=paired, free=free, units=units, rise=True)
        objective.report(gradient=found.gradient, self_tuning=True)

        width = c * jnp.exp(_straightness(found, c) * jnp.maximum((done + 1) ** -0.5, 0.1))
        if (whole := objective.space.integer) is not None:  # whose probes are a unit apart, however curved the loss
            halves = jax.tree.map(lambda *parts: parts[0] * parts[1] / 2, whole, objective.space.unit(params))
            least = jnp.max(trees.ravel(jax.tree.map(jnp.divide, trees.split(halves, free)[0], units)))
            width = jnp.maximum(width, jnp.minimum(least, _WIDEST))

        pairs, size = len(found.slopes), trees.size(moving)
        # With fewer slopes in the run than weights, as in fine-tuning, most noise is never corrected, and adds up.
        # What is safe then goes by a minibatch's slope, which is √pairs times less than those of its examples.
        safe = width * min(max((pairs * steps / size) ** 0.5, 2 * longest / pairs ** (by_example / 2)), 1)
        weight = jnp.maximum(1 / (done + 1), min(pairs / _PAIRS, 1))
        latest = magnitudes.norm(trees.finite_or_zero(found.slopes)) / pairs**0.5
        slope = state.slope + weight * (latest - state.slope)
        gradient = trees.scaled(_over(1, slope), trees.split(found.gradient, free)[0])
        if by_example:
            moves, moments = _adam(gradient, state, units, longest, safe, pairs)
        else:
            relative = jax.tree.map(jnp.multiply, gradient, units)
            # `low_rank` never forms its estimate, whose size therefore has to come from the slopes.
            expected = _over(latest, slope) * (1 / pairs + 1 / size) ** 0.5
            spread = expected if chosen.factored else trees.norm(relative) / size**0.5
            moments = state.moments + weight * (spread - state.moments)
            rate = _over(jnp.minimum(2 * longest, _over(safe, moments)), moments)  # 1 / moments is the √q above
            moves = trees.scaled(rate, jax.tree.map(jnp.multiply, relative, units))
        updates = trees.split(trees.zeros(params), free)[1](trees.scaled(jnp.minimum(done / steps - 1, 0), moves))
        new = TuningFreeState(
            optax.safe_increment(count), jnp.nanmean(found.values), width, slope, state.sizes, moments
        )
        return bounded(updates, params, objective.box), trees.cast_like(new, state)

    method = measuring("tuning_free", init, step)
    method.update.by_leaf = True  # type: ignore[attr-defined]
    return method


def _adam(
    gradient: Tree, state: TuningFreeState, units: Tree, longest: float, safe: Array, pairs: int
) -> tuple[Tree, Any]:
    """The step for `per_example`, whose noise in a weight is as large as the weight's input over its output."""

    def move(direction: Array, square: Array, first: Array, unit: Array) -> Array:
        # The estimate of a matrix lies along its inputs, so it moves the outputs up to √fan-in times more than a probe.
        gain, most = (direction.size**0.25, longest / 2) if direction.ndim > 1 else (1, longest)
        unit = jnp.where(first > 0, unit, _over(_FAN, jnp.sqrt(pairs * jnp.mean(square))) / gain)
        return trees.scaled(unit * jnp.minimum(most, safe * pairs**0.5 / (2 * gain)), direction)

    directions, moments = _ADAM.update(gradient, state.moments)
    squares = optax.tree.bias_correction(moments.nu, _DECAY, moments.count)  # type: ignore[attr-defined]
    return jax.tree.map(move, directions, squares, _per_leaf(state.sizes, units), units), moments


def _straightness(found: Estimate, c: Array) -> Array:
    """From 1, where the probes should be wider, to -1."""
    allowed, rise = _BEND * c * jnp.nanmean(jnp.abs(found.slopes)), jnp.nanmean(jnp.asarray(found.rises))
    measured = jnp.minimum(jnp.nan_to_num((allowed - rise) / (allowed + jnp.abs(rise))), jnp.log(_WIDEST / c))
    return jnp.where((allowed == 0) & (rise == 0), 1.0 * (c < _FLAT_WIDTH), jnp.maximum(measured, -1))


def _sizes(tree: Tree) -> Array:
    """The root mean square of each leaf. A product makes no copy of it, as a sum of squares would."""
    flats, dtype = list(map(jnp.ravel, jax.tree.leaves(tree))), trees.working_dtype(tree)
    squares = [jnp.dot(x, x, precision="highest", preferred_element_type=dtype) / max(x.size, 1) for x in flats]
    return jnp.sqrt(jnp.stack(squares))


def _per_leaf(numbers: Array, like: Tree) -> Tree:
    leaves, structure = trees.flatten(like)
    return structure.unflatten(numbers[i].astype(trees.working_dtype(leaf)) for i, leaf in enumerate(leaves))


def _over(above: Any, below: Array) -> Array:
    return jnp.where(below > 0, above / jnp.where(below > 0, below, 1), 0)
