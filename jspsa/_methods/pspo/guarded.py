"""PSPO with a fresh direction, the true curvature along it, and guards against noise."""

from typing import NamedTuple

import jax.numpy as jnp
import optax

from jspsa._core import magnitudes, trees
from jspsa._core.keys import Seed
from jspsa._core.types import Array, Method, Scalar, Tree
from jspsa._core.vectors import ratio, room
from jspsa._measuring.method import measuring
from jspsa._measuring.objective import Objective
from jspsa._methods.pspo.line import Line, Noise, Parabola
from jspsa._methods.pspo.rounds import Rounds
from jspsa._transforms.bounds import bounded

REPEATS = 4
MOST_WIDENING = 16


class PSPOState(NamedTuple):
    count: Array  # type: ignore[assignment]
    rounds: Array  # the last step's M
    gradient: Array
    direction: Array  # zero after a step that the next cannot be conjugate to
    length: Array  # of the last step
    lost: Array  # about how many steps have found their slope lost in the noise
    widening: Array  # how much farther out than the gradient the line is probed
    noise: Noise


def guarded(plan: Rounds) -> Method:
    def init(params: Tree) -> PSPOState:
        plan.check(params)
        dtype, p = trees.working_dtype(params), trees.size(params)
        count, rounds = (jnp.zeros((), jnp.int32) for _ in range(2))
        length, lost, *noise = (jnp.zeros((), dtype) for _ in range(4))
        gradient, direction = (jnp.zeros(p, dtype) for _ in range(2))
        return PSPOState(count, rounds, gradient, direction, length, lost, jnp.ones((), dtype), Noise(*noise))

    def step(_: Tree, state: PSPOState, params: Tree, objective: Objective, seed: Seed) -> tuple[Tree, PSPOState]:
        p, c = trees.size(params), plan.perturbation(state.count)
        rounds, noise = plan.choose(objective, params, state.noise, seed, state.count)
        gradient = plan.gradient(objective, params, rounds, seed, state.count)
        gradient = -_unblocked(-gradient, objective, params, c)
        objective.report(gradient=trees.unravel(gradient, params))

        direction = _unblocked(_conjugate(gradient, state), objective, params, c)
        direction = jnp.where(trees.dot(magnitudes.reduced(direction), gradient) < 0, direction, -gradient)
        line = Line.through(objective, params, direction, c * state.widening, plan.paired, plan.batch_size)
        fit = line.fit(seed, REPEATS)
        noise = noise.pool(fit.noise)
        deviation = jnp.maximum(plan.deviation(noise), fit.rounding)

        # The gradient's own slope is too steep, since its noise chose the line. It counts only with rounds to spare.
        spare = jnp.maximum(1 - REPEATS * p / rounds, 0).astype(gradient.dtype) * (fit.slope_error > 0)
        slope = fit.slope + spare * (trees.dot(gradient, line.heading) - fit.slope)
        # A slope of two standard errors leaves `lost` as it is, and a clearer one takes it back down.
        clarity = jnp.where(fit.slope < 0, fit.slope / (2 * deviation * fit.slope_error), 0) ** 2
        lost = jnp.maximum(state.lost + (fit.slope_error > 0) - clarity, 0)
        wanted = _length(slope / (1 + lost / p), fit, deviation, line, state.length)
        length = line.confirm(wanted, slope, deviation, seed)

        conjugate = (rounds >= p) & (lost == 0) & (length == wanted)
        widening = _widening(state.widening, fit, deviation)
        objective.report(widened=(widening > 1) & (widening < MOST_WIDENING))
        new = (gradient, jnp.where(conjugate, direction, 0), jnp.abs(length), lost, widening, noise)
        sound = trees.all_finite(new)
        updates = trees.unravel(jnp.where(sound, length * line.heading, 0), params)
        kept = trees.select(sound, new, tuple(state[2:]))
        state = PSPOState(optax.safe_increment(state.count), jnp.asarray(rounds, jnp.int32), *kept)
        return bounded(updates, params, objective.box), state

    return measuring("pspo", init, step)


def _conjugate(gradient: Array, state: PSPOState) -> Array:
    """Polak and Ribière's direction, which restarts by itself where β would be negative."""
    new, old = magnitudes.reduced((gradient, state.gradient))
    beta = ratio(trees.dot(new, new - old), trees.dot(old, old))
    return jnp.maximum(beta, 0) * state.direction - gradient


def _unblocked(direction: Array, objective: Objective, params: Tree, c: Scalar) -> Array:
    """`direction` without the entries that push against a bound which x has reached, rounding aside."""
    if objective.box is None:
        return direction
    x, (below, above) = trees.ravel(params), room(objective.box, params)
    rounding = 2 * jnp.finfo(x.dtype).eps * jnp.maximum(jnp.abs(x), c)
    return jnp.where(jnp.where(direction > 0, above, below) > rounding, direction, 0)


def _widening(last: Array, fit: Parabola, deviation: Array) -> Array:
    """Move the line's probes out while they show only noise, and back in when they show much more."""
    signal = jnp.maximum(ratio(jnp.abs(fit.curvature), fit.curvature_error), ratio(-fit.slope / 2, fit.slope_error))
    factor = jnp.where(signal < 2 * deviation, 1.5, jnp.where(signal > 4 * deviation, 0.5, 1))
    return jnp.clip(jnp.where(fit.slope_error > 0, factor, 0.5) * last, 1, MOST_WIDENING)


def _length(slope: Array, fit: Parabola, deviation: Array, line: Line, last: Array) -> Array:
    """Newton's step along the line, within a radius that grows with the steps, and is wide if the loss is convex."""
    error = 2 * deviation * fit.curvature_error
    radius = jnp.maximum(line.ahead, 4 * last) * jnp.where(fit.curvature > 2 * error, 64, 1)
    newton = jnp.where(slope == 0, 0, -slope / jnp.maximum(fit.curvature, error))
    return jnp.clip(newton, -line.behind, radius)
