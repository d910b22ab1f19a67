"""What `auto` carries from step to step, and one step of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jspsa._core import trees
from jspsa._core.keys import Seed
from jspsa._core.types import Array, Tree
from jspsa._core.vectors import ratio, squares
from jspsa._core.xla import materialize
from jspsa._losses.response import finite_or_nan
from jspsa._measuring.objective import Objective
from jspsa._methods.auto import probes, rules
from jspsa._methods.auto.comparisons import compare
from jspsa._methods.auto.estimates import OUTLIER, Estimates, clipped
from jspsa._methods.auto.plan import ROUND, Plan, real
from jspsa._methods.auto.region import NARROWEST, Region, flat
from jspsa._methods.untuned import sizes_of

_STEEP = 2.5  # times a pair's own curvature is the least that its slope is divided by
_PROOF = 3.0  # standard errors
_FAR = 5.0  # times the probes' effect: a fall which shows that they are narrow for the loss
_LEEWAY, _MOST_BLIND_LEEWAY = 1.15, 1e3  # its growth at one check, and how far that goes on a plateau


class Search(NamedTuple):
    """The parameters themselves are the answer so far: `average`, once there is evidence against `start`.

    Attributes:
        spent: The measurements so far.
        iterate: The point that is searching.
        average: Of the iterate, over about the last `age` steps.
        sizes: What the start tells of each parameter's size.
        widths: Of the probes, as multiples of their first.
        mixing: Turns a direction away from the axes. None for many parameters.
        path: The recent slopes, summed.
        boost: A factor on the steps that the path has earned.
        leeway: A factor on the limit of the widths.
        travel: Positive if the average lies much further from the start than from the iterate.
        level: The loss at the iterate, at the last check. Infinite if unknown, since NaN would trip `jax_debug_nans`.
        misses: The pairs in a row of which a side failed.
        stream: The seed of draws that span several steps, which is that of the first.
    """

    count: Array  # type: ignore[assignment]
    spent: Array
    iterate: Tree
    average: Tree
    start: Tree
    sizes: Array
    widths: Array
    mixing: Array | None
    path: Array
    boost: Array
    leeway: Array
    age: Array
    travel: Array
    level: Array
    misses: Array
    estimates: Estimates
    stream: Seed

    @classmethod
    def at(cls, params: Tree, width: float) -> "Search":
        # Copies, so that a training loop may donate both the parameters and the state.
        iterate, average, start = (jax.tree.map(jnp.copy, trees.widen(params)) for _ in "xas")
        x = trees.ravel(params)
        return cls(
            count=jnp.zeros((), jnp.int32),
            spent=jnp.zeros((), jnp.int32),
            iterate=iterate,
            average=average,
            start=start,
            sizes=sizes_of(x),
            widths=jnp.full(x.shape, width, x.dtype),
            mixing=jnp.eye(len(x), dtype=x.dtype) if 1 < len(x) <= probes.MOST_MIXED else None,
            path=jnp.zeros(x.shape, x.dtype),
            boost=real(1),
            leeway=real(1),
            age=real(0),
            travel=real(0),
            level=real(jnp.inf),
            misses=real(0),
            estimates=Estimates.empty(),
            stream=Seed(jnp.uint32(0), jnp.uint32(0)),
        )

    def has_left(self, plan: Plan) -> Array:
        """Whether to give up the start: on a fall of three standard errors, or two by the end.

        The slopes tell more than the checks, so by then a long travel will do, unless the checks speak against it.
        """
        credit = jnp.where(self.travel > 0, (_PROOF + 0.5) * (1 - plan.left), 0)
        return self.estimates.score + credit > 2 + plan.left


def advance(state: Search, params: Array, plan: Plan, objective: Objective, seed: Seed) -> Search:
    x, average, start, widths, path = map(flat, (state.iterate, state.average, state.start, state.widths, state.path))
    region = Region.of(objective, start, real(state.sizes), plan)
    stream = Seed(*(jnp.where(old == 0, new, old) for old, new in zip(state.stream, seed, strict=True)))
    mixing = None if state.mixing is None else real(state.mixing)
    directions = materialize(probes.directions(plan, stream, seed))
    mixed = probes.mixed(mixing, directions)
    moves = region.lengths(widths, x, average, plan)[None] * mixed
    readings = compare(objective, plan, x, start, moves, finite_or_nan(state.level), seed)
    estimates = state.estimates.after(readings, plan)

    # A pair that curved more than usual is on a steep slope or is an outlier, and gets a shorter step.
    spread, divisor = estimates.spread.value, rules.least_divisor(estimates)
    slopes = jnp.where(jnp.isnan(readings.slopes), 0, clipped(readings.slopes, spread))
    gain, boost = rules.gain(estimates, state.boost, plan)
    shares = materialize(gain * ratio(slopes, jnp.fmax(divisor, _STEEP * readings.curvatures)))
    moved = region.tethered(region.stepped(x, moves, shares, widths, plan), moves)
    path, boost = rules.followed(path, boost, materialize(ratio(slopes, spread)), directions, plan)
    surprises = jnp.where(plan.least_width > 0, 0, ratio(readings.curvatures - estimates.curvature.value, divisor))
    stretch, mixing = probes.learned(mixing, directions, mixed, surprises, plan)

    # An iterate that has failed, or lies clearly above the start, goes back. Its probes were too wide.
    is_check, misses = jnp.any(plan.is_check(plan.rows)), jnp.nan_to_num(state.misses + readings.misses)
    is_blind = is_check & (misses >= ROUND)
    is_worse = (estimates.fall.value < -OUTLIER * estimates.lead_error(plan)) & (plan.least_width == 0)
    is_lost = materialize(is_worse | (is_blind & readings.has_failed))
    factor = jnp.where(is_check, rules.widening(estimates, plan), 1)
    factor = jnp.where(region.is_within_grid(widths, x), jnp.maximum(factor, 1), factor)
    factor = materialize(jnp.where(is_blind | is_lost, rules.SHARPEST_CUT, factor))
    limited, leeway = _limited(widths, factor, state.leeway, estimates, region, plan)

    # Only noise averages out. Signal in the slopes means that earlier iterates were off, so those fade.
    fade = plan.batch.comparisons / plan.batch.round / plan.parameters**0.5
    age = state.age * jnp.maximum(1 - fade * estimates.signal, 0)
    weight = materialize(2 / (age + 2))
    moved, average = trees.select(is_lost, (params, params), (moved, average + weight * (moved - average)))
    per_unit = ratio(1, region.unit)
    way, jitter = (squares((other - average) * per_unit) for other in (start, moved))
    jitter *= _PROOF * (1 + 2 / plan.parameters)

    is_cut = (factor <= rules.SHARPEST_CUT) & (plan.least_width == 0)
    estimates = estimates.widened(jnp.mean(limited / widths), is_cut)
    after = state._replace(
        iterate=trees.unravel(moved, state.iterate),
        average=trees.unravel(average, state.average),
        widths=limited * stretch,
        mixing=mixing,
        path=path,
        boost=boost,
        leeway=leeway,
        age=age + 1,
        travel=state.travel + weight * (ratio(way - jitter, way + jitter) - state.travel),
        level=jnp.where(is_lost | jnp.isnan(readings.level), jnp.inf, readings.level),
        misses=jnp.where(is_blind, 0, misses),
        estimates=trees.select(is_lost, estimates.restarted(), estimates),
        stream=stream,
    )
    return trees.cast_like(after, state)


def _limited(
    widths: Array, factor: Array, leeway: Array, estimates: Estimates, region: Region, plan: Plan
) -> tuple[Array, Array]:
    """The next widths; and the leeway, which grows while all are held and the loss is level or has fallen far."""
    limit = jnp.minimum(region.limit * jnp.maximum(leeway, plan.least_width), region.most)
    fall, spread = estimates.fall.value, estimates.spread.value
    is_far = (estimates.score > _PROOF) & (fall > _FAR * jnp.maximum(estimates.curvature.value, spread))
    is_level = (spread == 0) & (fall == 0) & (leeway < _MOST_BLIND_LEEWAY)
    grows = jnp.all(factor * widths > limit) & (factor > 1) & (is_far | is_level)
    widths = jnp.maximum(jnp.minimum(jnp.maximum(factor * widths, plan.least_width), limit), NARROWEST)
    return widths, jnp.where(grows, _LEEWAY * leeway, leeway)
