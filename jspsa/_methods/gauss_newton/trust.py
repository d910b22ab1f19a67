"""How far the linear model is trusted, and the best step within that."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jspsa._core.types import Array
from jspsa._core.vectors import ratio, squares
from jspsa._methods.gauss_newton.batch import Sampled
from jspsa._methods.gauss_newton.model import LinearModel

FIRST_RADIUS = 0.2
_USUAL_STEP = 0.15  # a direction in which noise alone would ask for more is damped
_MOST_ROUNDS = 6


def length(step: Array) -> Array:
    return jnp.sqrt(jnp.mean(step**2, axis=-1))


def judge(model: LinearModel, step: Array, centres: Sampled, radius: Array) -> tuple[Array, Array]:
    """Whether the misfit `step` away is no worse, as far as the noise lets one tell, and the next radius."""
    here, there = model.residuals, centres.at_centre(model.slope.jacobian)
    old, new = model.roughness.noise * model.uncertainty, ratio(model.roughness.noise, centres.total)
    fall, error = (here - there) @ (here + there) - old + new, model.error_of(squares(here), old + new)
    promised, size = model.fall(step), length(step)
    # Shorter steps are lost in the noise of one measurement.
    least = 3 * jnp.sqrt(ratio(model.roughness.felt_noise, jnp.sum(model.triangle**2)))
    accepted = (centres.total > 0) & ((fall >= -3 * error) | (size <= least))
    poor = (size > 0) & (~accepted | (fall + 2 * error < promised / 4))
    longer = jnp.where(fall - error > promised / 2, jnp.maximum(radius, 2 * size), radius)
    radius = jnp.where(poor, jnp.minimum(size, radius) / 2, longer)
    # A radius that chance had cut too far could never prove itself again.
    return accepted, jnp.maximum(radius, jnp.where(accepted, jnp.minimum(least / 2, FIRST_RADIUS), 0))


class Room(NamedTuple):
    """How far each parameter may go down and up, and what its step must be a multiple of. None for no such limit."""

    down: Array | None
    up: Array | None
    grain: Array | None


def best_step(model: LinearModel, radius: Array, room: Room, observed: Array) -> Array:
    """Levenberg and Marquardt's step. A parameter that would leave its room is held, and the rest are solved again."""
    none = jnp.zeros_like(model.aim)
    damped = functools.partial(_damped, model, radius, model.unexplained / observed)
    if room.down is None and room.grain is None:
        return damped(model.triangle, model.aim)
    down, up = (none + jnp.inf if side is None else side for side in room[:2])
    grain = none if room.grain is None else room.grain

    def solve(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        step, held, _, rounds = carry
        step = jnp.where(held, step, 0)
        free = damped(model.triangle * ~held[None], model.aim + model.triangle @ step)
        step = jnp.where(held, step, free)
        allowed = jnp.clip(jnp.where(grain > 0, jnp.round(ratio(step, grain)) * grain, step), -down, up)
        cut = ~held & (allowed != step)
        return allowed, held | cut, jnp.any(cut), rounds + 1

    gradient = model.aim @ model.triangle
    held = ((down <= 0) & (gradient >= 0)) | ((up <= 0) & (gradient <= 0))
    start = (none, held, jnp.asarray(True), jnp.int32(0))
    return lax.while_loop(lambda carry: carry[2] & (carry[3] < _MOST_ROUNDS), solve, start)[0]


def _damped(model: LinearModel, radius: Array, unexplained: Array, triangle: Array, aim: Array) -> Array:
    """The step with the least damping that keeps it within the radius, and noise from driving it."""
    left, values, right = jnp.linalg.svd(triangle)
    eps = jnp.finfo(aim.dtype).eps
    pull = jnp.where(values > jnp.maximum(10 * eps, 1e-9) * values[0], aim @ left * values, 0)
    # Where the slope is noise, it turns what is `unexplained` in each output into a random walk.
    doubt = jnp.minimum(ratio(jnp.sum(right @ model.slope.variance * right, axis=1), values**2), 1)
    least = (model.roughness.felt_noise * model.uncertainty / len(aim) + doubt * unexplained) / _USUAL_STEP**2
    stiffness = values**2 + least

    def raised(_: int, damping: Array) -> Array:
        """Newton's step on 1 / length, which approaches the radius from outside (Moré, 1978)."""
        step = ratio(pull, stiffness + damping)
        unit = ratio(step, jnp.linalg.norm(step))
        return damping + ratio(jnp.maximum(length(step) / radius - 1, 0), unit @ ratio(unit, stiffness + damping))

    return -ratio(pull, stiffness + lax.fori_loop(0, 6, raised, jnp.zeros_like(radius))) @ right
