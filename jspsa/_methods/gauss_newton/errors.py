"""The covariance of the fitted parameters: what the data's noise and the simulator's own leave in them."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular

from jspsa._core.types import Array
from jspsa._core.vectors import ratio, squares
from jspsa._losses.misfit import Observations
from jspsa._measuring.archive import Archive
from jspsa._measuring.posterior import Assessment, Posterior
from jspsa._methods.gauss_newton.model import LocalModel
from jspsa._methods.gauss_newton.search import Descent
from jspsa._methods.gauss_newton.units import Ground

_MOST_RUNS, _AS_GOOD = 64, 0.3  # for a figure's band: runs within this share of a probe
_SURE = 3.0  # standard deviations by which a slope must exceed its noise
_FAINTEST = 2e-6  # of the strongest slope; differences do not resolve less
_LEAK = 3.0  # noise tilts a blind direction a little towards every parameter, which is not depending on it


def posterior(search: Descent, archive: Archive, ground: Ground, observations: Observations) -> Posterior:
    """The sandwich A⁻¹ Jᵀ (σ² + Σ) J A⁻¹, where Σ is the covariance of the level, and J the weighted slope.

    A is JᵀJ less what the noise in J adds to it, which would make errors look small. For data that is one run, σ² is
    the covariance of the runs: each is fitted as if it were the data.
    """
    model = search.model
    p, dtype, free = len(model.aim), model.aim.dtype, ground.free
    eye, count = np.eye(p, dtype=dtype), jnp.round(jnp.trace(model.span))
    # In these directions the noise of the slope is 1 in each, and independent.
    blur = model.blur * (1 + 1e-6 * eye) + jnp.max(model.blur) * (eye - model.span) @ (eye - model.span).T
    root = solve_triangular(jnp.linalg.cholesky(blur, symmetrize_input=False), eye, lower=True).T
    left, values, right = jnp.linalg.svd(model.triangle @ model.span.T @ root)
    directions, felt = model.span.T @ (root @ right.T), left.T @ model.felt @ left
    can_move = squares(directions.T) > 1e-4 * squares(right @ root.T)
    # Each direction sees only the noise that the stronger ones have not taken up.
    taken = jnp.diag(felt) / model.noise
    blurs = jnp.maximum(1 - jnp.cumsum(taken) + taken, 1 / 4)
    weaker = jnp.maximum(count - 1 - np.arange(p, dtype=dtype), 0)
    limit = jnp.sqrt(blurs) * (1 + (_SURE / 2**0.5 + jnp.sqrt(weaker)) * jnp.sqrt(jnp.minimum(model.overlap, 1)))
    limit = jnp.maximum(limit, _FAINTEST * values[0])
    told, untold = values > limit, can_move & ~(values > limit)
    freedom = observations.observed - jnp.sum(told)
    aim = model.aim @ left
    simulated = model.uncertainty * (model.noise - jnp.diag(felt) @ told)
    misfit = jnp.maximum(model.total - squares(aim * told) - simulated, 0)
    # Rounded outputs may match the data exactly, and over a whole range of the parameters.
    apparent = ratio(jnp.maximum(misfit, model.stairs / 12), freedom, jnp.nan)
    variance = model.sigma**2 if observations.has_sigma else apparent
    response = directions * jnp.where(told, ratio(values, values**2 - blurs), 0)[None]
    of_run = response @ felt @ response.T
    of_data = (
        of_run + response @ left.T @ model.stated @ left @ response.T
        if observations.is_run
        else variance * response @ response.T
    )
    matrix = of_data + model.uncertainty * of_run

    # Along a direction that is not told the truth may be anywhere in the range, which widens all that trade with it.
    extent, has_prior = 1.5 * ground.unit, jnp.zeros(p, bool)
    if ground.box is not None:
        extent = jnp.where(ground.box[1] - ground.box[0] < jnp.inf, (ground.box[1] - ground.box[0]) / 2, extent)
    if ground.prior is not None:
        extent, has_prior = jnp.minimum(extent, 1 / ground.prior[1]), ground.prior[1] > 0
    reach = jnp.max(ratio(jnp.abs(directions), (extent / model.unit)[:, None]), axis=0)
    blind = directions * ratio(untold, reach)[None]
    is_sound = search.is_known & jnp.isfinite(jnp.sum(matrix) + jnp.sum(blind))
    unknown = (squares(directions * (untold / limit)[None]) > _LEAK * squares(response)) & ~has_prior
    # The steepest slope that the noise could hide would tell the parameter.
    hidden = untold & (limit > _FAINTEST * values[0]) & (variance * reach**2 < limit**2 / 4)
    is_all_noise = ~told[0] & (model.noise > 1e4 * model.rounding)
    chance = 9 * model.felt_noise * model.uncertainty + 256 * model.rounding
    assessment = Assessment(
        unknown=(unknown | ~is_sound) & free,
        few_runs=jnp.any(hidden) | is_all_noise | ~search.is_known,
        moving=search.fall > 2 * jnp.fmax(variance, apparent) + chance,
        one_run=jnp.any(jnp.diag(of_run) > 4 * jnp.diag(matrix)) & (not observations.has_sigma),
        weights=model.weights._replace(scale=model.weights.scale * _to_misfit(model, observations)),
        freedom=observations.observed - count,
        runs=_runs_at(search, archive),
        scatter=model.scatter * observations.observed if observations.is_run else jnp.ones((), dtype),
    )
    student = model.runs if observations.is_run else jnp.inf if observations.has_sigma else freedom
    matrix = jnp.where(is_sound, matrix + blind @ blind.T, jnp.diag(jnp.where(free, jnp.inf, 0)))
    unit = jnp.where(search.is_known, model.unit, 1)
    return Posterior(matrix, jnp.maximum(student, 1), unit=unit, assessment=assessment)


def _to_misfit(model: LocalModel, observations: Observations) -> Array:
    """The factor under which data that the model fits has a misfit of 1 for each entry, or without `sigma`, its own."""
    if observations.is_run:
        return jnp.sqrt(ratio(observations.observed, model.noise))
    return ratio(1, model.sigma if observations.has_sigma else model.weights.scale[0])


def _runs_at(search: Descent, archive: Archive) -> Array:
    """The outputs of the runs that are nearest to the answer. A row is NaN where there is none as good as there."""
    distances = jnp.where(archive.done, squares((archive.points - search.answer[None]) @ search.behind.window), jnp.inf)
    nearness, rows = lax.top_k(-distances, min(len(distances), _MOST_RUNS))
    return jnp.where((nearness > -(_AS_GOOD**2))[:, None], archive.values[rows], jnp.nan)
