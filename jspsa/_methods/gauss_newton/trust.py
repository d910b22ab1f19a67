"""How far the linear model is trusted, and the best step within that."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from jspsa._core.types import Array
from jspsa._core.vectors import ratio, squares
from jspsa._methods.gauss_newton.model import LocalModel
from jspsa._methods.gauss_newton.units import Ground

FIRST_RADIUS = 0.3
_USUAL_STEP = 0.15  # a direction in which noise alone would ask for more is damped
_MOST_ROUNDS, _PROJECTIONS = 6, 100
_DAMPINGS = np.append(0, 2.0 ** -np.arange(50, -1, -0.25))  # as shares of one that is surely enough


def length(step: Array) -> Array:
    return jnp.sqrt(jnp.mean(step**2, axis=-1))


def judge(model: LocalModel, step: Array, here: Array, there: Array, runs: Array, radius: Array) -> tuple[Array, Array]:
    """Whether the residuals `there`, a mean of `runs`, are no worse as far as noise lets one tell, and the radius."""
    old, new = model.noise * model.uncertainty, ratio(model.noise, runs)
    fall, error = (here - there) @ (here + there) - old + new, model.error_of(model.total, old + new)
    promised, size = model.fall(step), length(step)
    # Shorter steps are lost in the noise of one measurement.
    least = 3 * jnp.sqrt(ratio(model.felt_noise, squares(model.values)))
    accepted = (runs > 0) & ((fall >= -3 * error) | (size <= least))
    poor = (size > 0) & (~accepted | (fall + 2 * error < promised / 4))
    longer = jnp.where(fall - error > promised / 2, jnp.maximum(radius, 2 * size), radius)
    radius = jnp.where(poor, jnp.minimum(size, radius) / 2, longer)
    # A radius that chance had cut too far could never prove itself again.
    return accepted, jnp.maximum(radius, jnp.where(accepted, jnp.minimum(least / 2, FIRST_RADIUS), 0))


def best_step(model: LocalModel, radius: Array, origin: Array, ground: Ground, observed: Array) -> Array:
    """Levenberg and Marquardt's step. A parameter that would leave its room is held, and the rest are solved again."""

    def damped(aim: Array, values: Array, right: Array, bend: Array) -> tuple[Array, Array]:
        """The step with the least damping that keeps it within the radius and noise from driving it, and its matrix."""
        pull = jnp.where(values > max(10 * jnp.finfo(aim.dtype).eps, 1e-9) * values[0], aim * values, 0)
        # Where the slope is noise, it turns what is unexplained in each output into a random walk.
        doubt = jnp.minimum(ratio(jnp.sum(right @ model.blur * right, axis=1), values**2), 1)
        least = model.felt_noise * model.uncertainty / len(aim) + doubt * model.unexplained / observed
        # In the singular directions the matrix is diagonal but for `bend`, so no digit is lost.
        matrix = np.eye(len(aim), dtype=aim.dtype) * (values**2 + least / _USUAL_STEP**2)[None] + right @ bend @ right.T
        stiffness, turn = jnp.linalg.eigh(matrix, symmetrize_input=False)
        stiffness, pull, right = jnp.abs(stiffness), pull @ turn, turn.T @ right
        dampings = length(pull) / radius * _DAMPINGS.astype(aim.dtype)
        fits = length(ratio(pull[None], stiffness[None] + dampings[:, None])) <= radius
        stiffness = stiffness + jnp.min(jnp.where(fits, dampings, jnp.inf))
        return -ratio(pull, stiffness) @ right, right.T * stiffness[None] @ right

    if ground.project is not None:
        step, matrix = damped(model.aim, model.values, model.right, model.bend)
        matrix = matrix / jnp.outer(model.unit, model.unit) * jnp.max(model.unit) ** 2
        return (_nearest(origin + step * model.unit, matrix, ground.project) - origin) / model.unit
    if ground.box is None:
        return damped(model.aim, model.values, model.right, model.bend)[0]
    down, up = (jnp.maximum(room, 0) / model.unit for room in (origin - ground.box[0], ground.box[1] - origin))

    def solve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, held, rounds = carry
        left, values, right = jnp.linalg.svd(model.triangle * ~held[None])
        bend = jnp.where(held[None] | held[:, None], 0, model.bend)
        free = damped((model.aim + model.triangle @ (step * held)) @ left, values, right, bend)[0]
        step = allowed = jnp.where(held, step, free)
        if ground.grain is not None:
            grain = ground.grain / model.unit
            allowed = jnp.where(grain > 0, jnp.round(ratio(step, grain)) * grain, step)
        allowed = jnp.clip(allowed, -down, up)
        cut = ~held & (allowed != step)
        return allowed, held | cut, jnp.where(jnp.any(cut), rounds - 1, 0)

    gradient = model.aim @ model.triangle
    held = ((down <= 0) & (gradient >= 0)) | ((up <= 0) & (gradient <= 0))
    return lax.while_loop(lambda carry: carry[2] > 0, solve, (jnp.zeros_like(down), held, jnp.int32(_MOST_ROUNDS)))[0]


def _nearest(point: Array, metric: Array, project: Callable[[Array], Array]) -> Array:
    """The projected point that is nearest in `metric`, by the alternating direction method of multipliers."""
    values, vectors = jnp.linalg.eigh(metric)
    penalty = jnp.sqrt(jnp.maximum(values[0], 1e-4 * values[-1]) * values[-1])
    pull = vectors * ratio(values, values + penalty)[None] @ vectors.T

    def turn(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        inside, multiplier = carry
        wanted = inside + pull @ (point - inside + multiplier)
        return (inside := project(wanted)), wanted - inside

    return lax.fori_loop(0, _PROJECTIONS, turn, (project(point), jnp.zeros_like(point)))[0]
