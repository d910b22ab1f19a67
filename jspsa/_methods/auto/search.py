"""One step of `auto`: where to measure, and what to make of the values."""

from typing import NamedTuple

import jax.numpy as jnp

from jspsa._core import trees
from jspsa._core.keys import Seed
from jspsa._core.objective import Objective
from jspsa._core.types import Array
from jspsa._core.vectors import ratio, spread
from jspsa._core.xla import materialize
from jspsa._methods.auto import probes
from jspsa._methods.auto.gauges import SHARPEST_CUT, Against, finite_mean
from jspsa._methods.auto.plan import Plan, real
from jspsa._methods.auto.shape import Shape, Units
from jspsa._methods.auto.state import State

_BLIND_AFTER = 6  # pairs in a row that fail: the probes reach too far


class Search(NamedTuple):
    """What stays the same within a step. Points are vectors here."""

    plan: Plan
    objective: Objective
    params: Array
    seed: Seed

    def points(self, checking: bool, state: State) -> Array:
        x = trees.ravel(state.iterate)
        references = sides = jnp.zeros((0, len(x)), x.dtype)
        if checking:
            against = self._against(state)
            other = jnp.where(against.start[:, None], trees.ravel(state.start)[None], self.params[None])
            references = jnp.where(against.itself[:, None], x[None], other)
        plus, minus = self._probes(checking, state)[1:] if self.plan.batch.pairs(checking) else (sides, sides)
        return probes.arrange(self.plan.batch, x, references, plus, minus)

    def learn(self, checking: bool, state: State, values: Array) -> tuple[Array, State]:
        """The change in the parameters, and the next state."""
        plan, batch, before = self.plan, self.plan.batch, state
        readings = probes.read(batch, values.astype(state.width.dtype), checking)
        leads, gauges = readings.reference - readings.iterate, state.gauges
        if checking:
            gauges = gauges.after_checks(readings.iterate, leads, self._against(state), plan)
        state = state._replace(gauges=gauges)
        if batch.pairs(checking):
            state = self._after_pairs(state, readings, *self._probes(checking, before))
        if not checking:
            return jnp.zeros_like(self.params), state
        drift = jnp.where(before.gauges.here.samples > 0, gauges.here.value - before.gauges.here.value, 0)
        against = self._against(before)
        lead = finite_mean(jnp.where(jnp.where(state.has_left, against.params, against.start), leads, jnp.nan))[0]
        return self._after_round(state, lead, jnp.isnan(readings.iterate).any(), drift * (batch.every > 1))

    def _against(self, state: State) -> Against:
        """Checks take turns. Until the start is beaten most go to it, and none go to noise where there is none."""
        plan, noise = self.plan, state.gauges.noise
        turn = (plan.checks + jnp.arange(plan.batch.checks, dtype=jnp.int32)) % 4
        turn = jnp.where(plan.is_last & (plan.batch.every > 1), 3, turn)
        is_noisy = ((noise.value > 0) | (noise.samples < 2)) & (not plan.batch.paired)
        itself = is_noisy & ((turn == 0) | ((turn == 2) & state.has_left))
        start = ~itself & ((turn == 3) | ~state.has_left)
        return Against(itself, start, ~itself & ~start)

    def _shape(self, checking: bool, state: State) -> Shape:
        return (
            state.shape.within(Units.of(state.start, self.objective), jnp.maximum(state.leeway, self.plan.least_width))
            if checking
            else state.shape
        )

    def _probes(self, checking: bool, state: State) -> tuple[Array, Array, Array]:
        """The direction of each pair, and its two points."""
        plan, x, shape = self.plan, trees.ravel(state.iterate), self._shape(checking, state)
        pairs, widths = plan.batch.pairs(checking), shape.widths(state.width)
        directions = probes.directions(plan, pairs, state.stream, self.seed).astype(x.dtype)
        if self.objective.box:
            # A bound is often a wall, so probes stop short of it. They keep a little width, to be able to leave it.
            lower, upper = self._bounds()
            least = (0.1 ** (1 - plan.left)).astype(x.dtype) * jnp.minimum(widths, shape.unit)
            widths = jnp.minimum(widths, jnp.maximum(0.5 * jnp.minimum(x - lower, upper - x), least))
        if self.objective.space.integer is not None:
            widths = jnp.maximum(widths, 0.7 * self._whole_units(state))
        moves = widths[None] * shape.mixed(directions)
        return directions, self._inside(x[None] + moves), self._inside(x[None] - moves)

    def _after_pairs(
        self, state: State, readings: probes.Readings, directions: Array, plus: Array, minus: Array
    ) -> State:
        """Step along each pair's direction, and learn the shape of the probes from its rise."""
        plan, x = self.plan, trees.ravel(state.iterate)
        here = readings.iterate[readings.round] if plan.batch.paired else state.gauges.here.value
        up, down = readings.plus - here, readings.minus - here
        slopes, rises = readings.plus / 2 - readings.minus / 2, jnp.where(readings.anchored, up / 2 + down / 2, jnp.nan)
        missed = jnp.where(jnp.isnan(slopes).all(), state.missed + len(slopes), 0)
        # Where one side failed, the other is followed only if it is lower. So the iterate can leave a wall.
        slopes = jnp.where(
            jnp.isnan(slopes), jnp.where(jnp.isnan(up), -jnp.minimum(down, 0), jnp.minimum(up, 0)), slopes
        )
        gauges = state.gauges.after_pairs(slopes, rises)

        # A pair that rose more than usual is on a steep slope or is an outlier, and gets a shorter step.
        height, limit = gauges.height(plan), 3.75 * gauges.spread.value
        newton = ratio(jnp.clip(slopes, -limit, limit), 2 * jnp.fmax(height, 1.45 * rises))
        lengths = jnp.where(jnp.isnan(slopes), 0, gauges.gain(len(slopes), plan) * newton).astype(x.dtype)
        moved = x - jnp.sum(materialize(lengths)[:, None] * (plus - minus), axis=0) / 2
        shape = self._shape(plan.batch.every == 1 or len(slopes) < plan.batch.comparisons, state)
        if self.objective.box:
            # Near a bound probes are narrow and steps short, so the iterate keeps away until it has looked around.
            lower, upper = self._bounds()
            margin = (1.3 * plan.left**2.5).astype(x.dtype) * jnp.minimum(shape.widths(state.width), shape.unit)
            moved = jnp.clip(moved, jnp.minimum(x, lower + margin), jnp.maximum(x, upper - margin))

        surprises = jnp.clip(ratio(rises - gauges.rise.value, jnp.maximum(height, gauges.noise.value)), -2, 2)
        surprises = jnp.where(jnp.isfinite(rises) & (gauges.rise.samples > 0), surprises, 0)
        surprises = jnp.where(plan.least_width > 0, 0, surprises)
        shape = state.shape.learn(directions, materialize(surprises), plan)
        return state._replace(iterate=trees.unravel(moved, state.iterate), shape=shape, gauges=gauges, missed=missed)

    def _after_round(self, state: State, lead: Array, failed: Array, drift: Array) -> tuple[Array, State]:
        """Set the width for the next round, and the parameters. `lead` is how far the iterate lay below them."""
        plan, x, start = self.plan, trees.ravel(state.iterate), trees.ravel(state.start)
        blind = state.missed >= _BLIND_AFTER
        gauges = state.gauges.after_round(drift, plan)
        shape, score = self._shape(True, state).normalized(plan), gauges.evidence.score

        wanted = state.width * jnp.where(blind, SHARPEST_CUT, gauges.widening(plan))
        leeway = state.leeway * jnp.where((wanted > shape.widest()) & (score > 2.2), 1.1, 1)
        width = jnp.maximum(
            jnp.minimum(jnp.maximum(wanted, jnp.where(blind, 0, plan.least_width)), shape.widest()), 1e-30
        )
        if self.objective.space.integer is not None:
            # Whole numbers are probed a unit apart, which would swamp the slopes of much narrower probes.
            whole = self._whole_units(state)
            least = jnp.min(jnp.where((whole > 0) & (shape.unit > 0), whole / (shape.stretch * shape.unit), jnp.inf))
            width = jnp.maximum(width, jnp.minimum(real(least) / 2, state.width))
        margin, gauges = gauges.margin(plan), gauges.widened(width / state.width)

        # An iterate that is clearly the better starts a new average, and one that is clearly worse goes back.
        ahead, back = lead > margin, ((lead < -margin) & (plan.least_width == 0)) | (failed & blind)
        average = trees.ravel(state.average)
        weight = jnp.where(ahead, 1, 3 / (state.age + 3)).astype(x.dtype)
        average = jnp.where(back, self.params, average + weight * (x - average))
        has_left = score > 1.7 + 1.3 * plan.left
        best = jnp.where(failed | back, self.params, jnp.where(has_left, average, start))
        state = state._replace(
            iterate=trees.unravel(jnp.where(back, self.params, x), state.iterate),
            average=trees.unravel(average, state.average),
            age=(state.age + 1) * jnp.where(ahead, 0.25, 1),
            width=width,
            leeway=leeway,
            has_left=has_left,
            missed=jnp.where(blind, 0, state.missed),
            shape=shape,
            gauges=gauges.restarted(back, has_left),
        )
        return best - self.params, state

    def _bounds(self) -> tuple[Array, ...]:
        return tuple(spread(bound, self.objective.like) for bound in self.objective.box or ())

    def _inside(self, points: Array) -> Array:
        return jnp.clip(points, *(bound[None] for bound in self._bounds())) if self.objective.box else points

    def _whole_units(self, state: State) -> Array:
        """The distance between the values of each whole-number parameter, and zero for the others."""
        space = self.objective.space
        return spread(space.integer, state.iterate) * trees.ravel(space.unit(state.iterate))
