"""The check that ends each of `auto`'s rounds: it sets the width of the next probes, and the parameters."""

import jax.numpy as jnp

from jspsa._core import trees
from jspsa._core.types import Array
from jspsa._core.xla import materialize
from jspsa._methods.auto import rules
from jspsa._methods.auto.comparisons import Readings
from jspsa._methods.auto.gauges import SHARPEST_CUT, Against, finite_mean
from jspsa._methods.auto.plan import Plan, real
from jspsa._methods.auto.region import Region
from jspsa._methods.auto.shape import Shape
from jspsa._methods.auto.state import State

_BLIND_AFTER = 6  # pairs in a row that fail: the probes reach too far


def choose_references(state: State, params: Array, plan: Plan) -> tuple[Against, Array]:
    """Checks take turns. Until the start is beaten most go to it, and few go to noise where there is none."""
    turn = (plan.checks + jnp.arange(plan.batch.checks, dtype=jnp.int32)) % 4
    turn = materialize(jnp.where(plan.is_last & (plan.batch.every > 1), 3, turn))
    noise = state.gauges.noise
    # Without pairing, equal repeats prove nothing: the loss may be a count.
    is_noisy = (noise.value > 0) | (noise.samples < 1) | ((turn == 0) & (not plan.batch.paired))
    itself = (is_noisy & ((turn == 0) | ((turn == 2) & state.has_left))) | (plan.checks == 0)
    start = ~itself & ((turn == 3) | ~state.has_left)
    other = jnp.where(start[:, None], trees.ravel(state.start)[None], params[None])
    return Against(itself, start, ~itself & ~start), jnp.where(itself[:, None], trees.ravel(state.iterate)[None], other)


def with_limits(state: State, plan: Plan, region: Region) -> State:
    unit, limit = region.widths(trees.ravel(state.start), jnp.maximum(state.leeway, plan.least_width), plan)
    return state._replace(shape=state.shape._replace(unit=unit, limit=limit))


def end_round(
    state: State, params: Array, readings: Readings, against: Against, plan: Plan, region: Region
) -> tuple[Array, State]:
    """The change in the parameters, and the state for the next round."""
    x, blind, failed = trees.ravel(state.iterate), state.missed >= _BLIND_AFTER, jnp.isnan(readings.iterate).any()
    gauges, shape = state.gauges.after_round(plan), state.shape.normalized(plan)
    at_params = jnp.where(state.has_left, against.params, against.start)
    lead = materialize(finite_mean(jnp.where(at_params, readings.reference - readings.iterate, jnp.nan))[0])
    wanted = jnp.maximum(state.width * rules.widening(gauges, state.width, lead, plan), plan.least_width)
    width, leeway = _limited(jnp.where(blind, SHARPEST_CUT * state.width, wanted), state, shape, region)

    # An iterate that is clearly better than the parameters starts a new average, and one clearly worse goes back.
    ahead, behind = rules.judge(gauges, lead, plan)
    back = materialize((behind & (plan.least_width == 0)) | (failed & blind))
    # Only noise averages out. Slope or skew in the differences means that earlier iterates were off, so those fade.
    fade = (0.15 if plan.batch.paired else 0.03) * gauges.signal
    age = materialize(jnp.where(ahead, 0, state.age * (1 - fade)))
    average = trees.ravel(state.average)
    weight = materialize(3 / (age + 3)).astype(x.dtype)
    if region.is_bounded:  # where a bound holds the iterate, the way there would only drag the answer off it
        weight = jnp.where(region.room(x) <= 0, jnp.maximum(weight, 0.25), weight)
    average = jnp.where(back, params, average + weight * (x - average))

    # The start is given up only on evidence: three standard errors at first, and fewer by the end.
    has_left = materialize(gauges.evidence.score > 1.7 + 1.3 * plan.left)
    change = jnp.where(failed | back, 0, jnp.where(has_left, average, trees.ravel(state.start)) - params)
    return change, state._replace(
        iterate=trees.unravel(jnp.where(back, params, x), state.iterate),
        average=trees.unravel(average, state.average),
        age=age + 1,
        width=width,
        leeway=leeway,
        has_left=has_left,
        missed=jnp.where(blind, 0, state.missed),
        shape=shape,
        gauges=gauges.widened(materialize(width / state.width)).restarted(back, has_left),
    )


def _limited(wanted: Array, state: State, shape: Shape, region: Region) -> tuple[Array, Array]:
    """The next width, and the leeway of its limit, which grows only while the probes are narrow beside the fall."""
    wanted, widest = materialize(wanted), shape.widest()
    width = jnp.maximum(jnp.minimum(wanted, widest), 1e-30)
    if region.has_whole_numbers:
        # Whole numbers are probed a unit apart, which would swamp the slopes of much narrower probes.
        whole = region.whole_units(trees.ravel(state.iterate))
        least = jnp.min(jnp.where((whole > 0) & (shape.unit > 0), whole / (shape.stretch * shape.unit), jnp.inf))
        width = jnp.maximum(width, jnp.minimum(real(least) / 2, state.width))
    gauges = state.gauges
    has_earned = (gauges.evidence.score > 2.2) & (gauges.curvature.value < gauges.fall.value / 5)
    return materialize(width), state.leeway * jnp.where((wanted > widest) & has_earned, 1.2, 1)
