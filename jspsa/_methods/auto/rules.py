"""The steps and the probes that `auto`'s gauges call for."""

import jax.numpy as jnp

from jspsa._core.types import Array
from jspsa._core.vectors import ratio
from jspsa._methods.auto.gauges import SHARPEST_CUT, Gauges
from jspsa._methods.auto.plan import Plan


def safe_curvature(gauges: Gauges, plan: Plan) -> Array:
    """The curvature to reckon a step with: never less than the noise or the slope could hide."""
    by_noise = 2.6 * plan.least_curvature * gauges.noise.value
    by_slope = (1 if plan.batch.paired else 1.8) * gauges.spread.value
    return jnp.maximum(gauges.curvature.value, jnp.maximum(by_noise, by_slope))


def gain(gauges: Gauges, plan: Plan) -> Array:
    """The share of Newton's step to take along each direction."""
    overlap = (plan.batch.pairs - 1) / plan.parameters  # steps along directions that overlap add up
    if plan.batch.paired:
        return jnp.minimum(0.9 * plan.taper, 1.4 / (1 + overlap))  # a large batch averages by itself
    per_spread, curvature, signal = ratio(1, gauges.spread.value), safe_curvature(gauges, plan), gauges.signal
    # Noise hides weak slopes, so the iterate keeps moving as fast as it can without jittering its progress away.
    roaming = (curvature * per_spread) * (jnp.maximum(curvature, gauges.fall.value) * per_spread) / plan.parameters
    wanted = jnp.maximum(1.6 * signal, jnp.minimum(0.3 * roaming, 0.8))
    return jnp.minimum(wanted, 2.4 / (1 + (6 - 4 * signal) * overlap)) * plan.taper


def judge(gauges: Gauges, lead: Array, plan: Plan) -> tuple[Array, Array]:
    """Whether an iterate with this lead over the parameters is clearly ahead, and whether it is clearly behind."""
    noise, spread, curvature = gauges.noise.value, gauges.spread.value, jnp.maximum(gauges.curvature.value, 0)
    if plan.batch.paired:  # on one key a better point may well look worse
        return lead > 4 * spread, -lead > 20 * jnp.maximum(spread, curvature)
    return lead > 6 * noise, -lead > 6 * noise + 1.5 * curvature


def widening(gauges: Gauges, width: Array, lead: Array, plan: Plan) -> Array:
    """The factor on the probes' width that brings their curvature to where it should be."""
    factor = _paired_widening(gauges, width, lead, plan) if plan.batch.paired else _noisy_widening(gauges, plan)
    return jnp.where(gauges.curvature.samples > 0, factor, 1)


def _noisy_widening(gauges: Gauges, plan: Plan) -> Array:
    noise, spread, fall = gauges.noise.value, gauges.spread.value, gauges.fall.value
    curvature = jnp.maximum(gauges.curvature.value, 0)
    # On a quadratic, wider is always better, and near the optimum differences hold nothing but noise. Anything
    # more is slope, which is welcome early, or roughness and skew, which displace the optimum that we end at.
    welcome = (0.8 + 1.6 * plan.left * jnp.sqrt(plan.left)) * noise
    # The pull fades with time, so that a long run averages the evidence and does not narrow its probes by chance.
    pull = 1.5 / (1 + gauges.curvature.samples / 30)
    wanted = curvature * jnp.exp(pull * jnp.log(ratio(welcome, spread, 1.0)))
    # While the loss is falling, narrow probes would only shorten the steps, or get caught on a kink.
    falling = (1 + plan.parameters / 30) * plan.left * gauges.recent_fall.value
    wanted = jnp.maximum(jnp.maximum(wanted, spread), jnp.where(gauges.recent_fall.samples > 0, falling, jnp.inf))
    # Near the level of the start the loss may level off or come round again, so width is earned by the fall.
    earned = jnp.where(gauges.fall.samples > 0, fall * (1 + plan.left) / 2, jnp.minimum(curvature, spread))
    wanted = jnp.minimum(wanted, earned)
    # Probes that span a landscape's hills show no curvature, but differences far above the noise.
    allowed = jnp.maximum(ratio(jnp.maximum(fall / 2.3, 1.4 * noise), spread, jnp.inf), 1)
    return jnp.minimum(_towards(wanted, 1 + 0.7 * gauges.agility(plan), gauges, plan), allowed)


def _paired_widening(gauges: Gauges, width: Array, lead: Array, plan: Plan) -> Array:
    spread, curvature = gauges.spread.value, jnp.maximum(gauges.curvature.value, 0)
    # Once noise cancels, probes need only be as wide as the way that is left to go, which the slope tells.
    most = 0.45 * plan.parameters**0.5
    factor = _towards(jnp.clip(curvature, min(0.6, most) * spread, most * spread), 3.0, gauges, plan)
    # A rough loss shows no curvature at any width. So beyond a falling allowance, width is earned by progress.
    earned = (lead > 1.5 * spread) | (spread == 0) | (curvature < plan.least_curvature * gauges.noise.value)
    allowed = jnp.where(earned, jnp.inf, jnp.maximum(jnp.exp(1.8 * (plan.left - 1)) / width, 1))
    return jnp.where(factor > SHARPEST_CUT, jnp.minimum(factor**0.7, allowed), factor)


def _towards(wanted: Array, most_growth: Array | float, gauges: Gauges, plan: Plan) -> Array:
    """The factor on the width for a curvature of `wanted`, or of as much more as it takes to see it in the noise."""
    wanted = jnp.maximum(wanted, plan.least_curvature * gauges.noise.value)
    # On a plateau there is no slope either, and the probes look further.
    growth = jnp.where((wanted > 0) | (gauges.spread.value == 0), jnp.inf, 1)
    growth = jnp.where(gauges.curvature.value > 0, ratio(wanted, gauges.curvature.value), growth)
    return jnp.sqrt(jnp.clip(growth, SHARPEST_CUT**2, most_growth))
