"""The steps and the widths that `auto`'s estimates call for."""

import jax.numpy as jnp

from jspsa._core.types import Array
from jspsa._core.vectors import ratio, squares
from jspsa._methods.auto.estimates import Estimates
from jspsa._methods.auto.plan import Plan

SHARPEST_CUT = 0.25  # of the width, at one check
_WIDEST_STEP = 3.0  # a usual slope moves the iterate by at most the probes' width over this
_NEWTON = 1.5  # Newton's step has 2 here; one that overshoots gains along the flatter directions
_WINDOWS = 10  # in a run, over each of which the path is judged
_STRAIGHT = 0.7  # a path's mean square, which is 1 for a random walk, and less for an iterate that is held
_LEAST_CURVATURE = 7.0  # noises, for each parameter, over the root of the run's comparisons
_PULL, _PULL_FOR = 1.7, 30  # the power by which a misfit moves the curvature, and the rounds in which that halves


def least_divisor(estimates: Estimates) -> Array:
    """What a slope is divided by in a full step."""
    return jnp.maximum(_NEWTON * estimates.curvature.value, _WIDEST_STEP * estimates.spread.value)


def gain(estimates: Estimates, boost: Array, plan: Plan) -> tuple[Array, Array]:
    """The share of a full step to take; and `boost`, less what has no effect.

    The best share is that of the signal in the slopes. Where that is too small to see, the steps are `boost` times
    those by which pure noise would move each parameter one width in the whole run.
    """
    weak = boost / jnp.sqrt(plan.total) * ratio(least_divisor(estimates), estimates.spread.value)
    overlap = (plan.batch.comparisons - 1) / plan.parameters  # steps along directions that overlap add up
    share = jnp.minimum(jnp.maximum(estimates.signal, weak), min(1, 2**0.5 / (1 + overlap))) * plan.taper
    return jnp.where(estimates.noise.samples > 0, share, 0), jnp.maximum(boost / jnp.maximum(weak, 1), 1)


def followed(path: Array, boost: Array, scores: Array, directions: Array, plan: Plan) -> tuple[Array, Array]:
    """The path, a fading sum of the slopes in units of their spread; and a `boost` that grows while it runs straight.

    This is Kesten's idea (1958), in the form of CMA-ES's step-size control. The test allows for one standard error.
    """
    n, p = directions.shape
    rate = jnp.minimum(_WINDOWS * n / plan.total, 0.5)
    weight = jnp.sqrt(rate * (2 - rate) / (n * (1 - 1 / plan.batch.round)))
    path = (1 - rate) * path + jnp.sum((weight * scores)[:, None] * directions, axis=0)
    excess = squares(path) / p - (_STRAIGHT + (2 / p) ** 0.5)
    return path, jnp.maximum(boost * (1 + jnp.clip(2 * rate * excess, -0.5, 0.5)), 1)


def widening(estimates: Estimates, plan: Plan) -> Array:
    """The factor on the widths that brings the curvature to where it should be. A run is twice as bold at first."""
    noise, spread, fall, bold = estimates.noise.value, estimates.spread.value, estimates.fall, 1 + plan.left
    curvature = jnp.maximum(estimates.curvature.value, 0)
    # On a quadratic wider is always better, and near the optimum the slopes hold only noise. More is lack of fit, which
    # displaces the answer. Its pull fades, so that a long run averages the evidence.
    pull = _PULL / (1 + estimates.curvature.samples / (_PULL_FOR * plan.batch.curvatures))
    wanted = curvature * jnp.exp(pull * jnp.log(ratio(bold * noise, spread, 1)))
    # Probes much narrower than the way that is left would only shorten the steps, or get caught on a kink.
    wanted = jnp.maximum(wanted, jnp.maximum(bold * spread / 2, plan.left * estimates.recent_fall))
    # Near the level of the start the loss may level off or come round again, so width is earned by the fall.
    earned = bold * jnp.maximum(fall.value, estimates.lead_error(plan))
    wanted = jnp.minimum(wanted, jnp.where(fall.samples > 0, earned, jnp.minimum(curvature, spread)))
    # Noise leaves a loss of order (p · noise)² / (comparisons · curvature), which this keeps far below the curvature.
    wanted = jnp.maximum(wanted, _LEAST_CURVATURE * plan.parameters / jnp.sqrt(plan.total) * noise)
    unseen = jnp.where((wanted > 0) | (spread == 0), jnp.inf, 1)  # on a plateau the probes look further
    growth = jnp.clip(jnp.where(curvature > 0, ratio(wanted, curvature), unseen), SHARPEST_CUT**2, 1 + 0.5)
    return jnp.where(estimates.curvature.samples > 0, jnp.sqrt(growth), 1)
