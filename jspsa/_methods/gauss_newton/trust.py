"""How far the linear model is trusted, the best step within that, and how wide the next probes should be."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jspsa._core.types import Array
from jspsa._core.vectors import ratio, squares
from jspsa._methods.gauss_newton.batch import Rows
from jspsa._methods.gauss_newton.model import Model

_CURVATURE_COST = 0.5
_WIDTH = 1.0
_CAUTION = 1000.0
_NOISE_GATE = 0.0
_MOST_ROUNDS = 6


def length(step: Array) -> Array:
    return jnp.sqrt(jnp.mean(step**2, axis=-1))


def judge(model: Model, step: Array, centres: Rows, radius: Array) -> tuple[Array, Array]:
    """Whether the misfit `step` away is no worse, as far as the noise lets one tell, and the next radius."""
    here, there = model.residuals, centres.mean(centres.y)
    variance = ratio(model.noise.value, centres.good)
    fall = (here - there) @ (here + there) - model.variance + variance
    both = variance + model.variance
    # A change of the parameters moves the misfit along few directions, where all of the noise may lie.
    error = jnp.sqrt(both / min(model.slope.jacobian.shape)) * jnp.sqrt(4 * squares(here) + 2 * both)
    promised, size = model.fall(step), length(step)
    least = 3 * jnp.sqrt(ratio(model.felt_noise.value, jnp.sum(model.triangle**2)))  # shorter steps are lost in noise
    accepted = (centres.good > 0) & ((fall >= -3 * error) | (size <= least))
    shorter = jnp.clip(size * jnp.where(accepted, 0.5, 0.3), jnp.minimum(least, radius / 2), radius)
    radius = jnp.where(fall - error > promised / 2, jnp.maximum(radius, 2 * size), radius)
    return accepted, jnp.where((size > 0) & (~accepted | (fall + 2 * error < promised / 4)), shorter, radius)


class Room(NamedTuple):
    """How far each parameter may go down and up, and what its step must be a multiple of. None for no such limit."""

    down: Array | None
    up: Array | None
    grain: Array | None


def best_step(model: Model, radius: Array, room: Room) -> Array:
    """Levenberg and Marquardt's step. A parameter that would leave its room is held, and the rest are solved again."""
    none = jnp.zeros_like(model.aim)
    if room.down is None and room.grain is None:
        return _damped(model, model.triangle, model.aim, radius)
    down, up = (none + jnp.inf if side is None else side for side in room[:2])
    grain = none if room.grain is None else room.grain

    def solve(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        step, held, _, rounds = carry
        step = jnp.where(held, step, 0)
        free = _damped(model, model.triangle * ~held[None], model.aim + model.triangle @ step, radius)
        step = jnp.where(held, step, free)
        allowed = jnp.clip(jnp.where(grain > 0, jnp.round(ratio(step, grain)) * grain, step), -down, up)
        cut = ~held & (allowed != step)
        return allowed, held | cut, jnp.any(cut), rounds + 1

    gradient = model.aim @ model.triangle
    held = ((down <= 0) & (gradient >= 0)) | ((up <= 0) & (gradient <= 0))
    start = (none, held, jnp.asarray(True), jnp.int32(0))
    return lax.while_loop(lambda carry: carry[2] & (carry[3] < _MOST_ROUNDS), solve, start)[0]


def _damped(model: Model, triangle: Array, aim: Array, radius: Array) -> Array:
    """The least damping that keeps within the radius, and beyond which curvature would cost more than is gained."""
    left, values, right = jnp.linalg.svd(triangle)
    p, eps = len(aim), jnp.finfo(aim.dtype).eps
    blur = model.slope_noise.value * jnp.sum(right @ model.slope.variance() * right, axis=1)
    pull = jnp.where(values > jnp.maximum(10 * eps, 1e-9) * values[0], aim @ left * values, 0)
    pull *= jnp.clip(1 - _NOISE_GATE * ratio(blur, values**2), 0.0, 1)

    cost = 2 * _CURVATURE_COST * model.curvature.upper / p
    caution = _CAUTION * ratio(model.felt_noise.value, model.level.weight) / p

    def step(damping: Array) -> Array:
        return -ratio(pull, values**2 + damping)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
        distance = jnp.mean(step(middle) ** 2)
        enough = (distance <= radius**2) & (middle >= jnp.minimum(cost * distance, caution))
        return jnp.where(enough, ends[0], middle), jnp.where(enough, middle, ends[1])

    most = length(pull) / radius + caution
    least = jnp.maximum((eps * values[0]) ** 2, jnp.finfo(aim.dtype).tiny)
    return step(lax.fori_loop(0, 12, halve, (jnp.minimum(least, most), most))[1]) @ right


def probing(model: Model, observed: Array) -> tuple[Array, Array, Array]:
    """The width at which curvature costs the answer as much as noise in the slope does, and the shape of the probes.

    They are wider along directions that change the residuals less. The third result counts the directions whose slope
    is noise.
    """
    p = len(model.aim)
    _, values, right = jnp.linalg.svd(model.triangle)
    blur = model.slope_noise.value * jnp.sum(right @ model.slope.variance() * right, axis=1)
    strength = ratio(values**2, jnp.mean(values**2))
    unknown = jnp.sum(jnp.minimum(ratio(blur, values**2 + 1e-6 * jnp.mean(values**2), 1), 1))
    reachable = squares(model.aim)
    rest = ratio(jnp.maximum(squares(model.residuals) - reachable, 0), observed)
    stake = rest + (reachable + ratio(model.felt_noise.value, model.level.weight)) / p
    width = ratio(_WIDTH * unknown * stake, model.curvature.upper, jnp.inf) ** 0.25
    variances = (strength + 0.01) ** -0.5
    return width, right.T * jnp.sqrt(variances / jnp.mean(variances))[None] @ right, unknown
