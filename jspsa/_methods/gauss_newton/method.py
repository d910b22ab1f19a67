"""Gauss-Newton steps on a regression of a noisy simulator's residuals."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jspsa._core import checks, trees
from jspsa._core.keys import Seed
from jspsa._core.space import check_params
from jspsa._core.types import Array, Method, Tree
from jspsa._core.vectors import ratio
from jspsa._losses.misfit import Observations
from jspsa._measuring.method import measuring
from jspsa._measuring.objective import Objective
from jspsa._measuring.posterior import Posterior
from jspsa._measuring.recipe import recipe
from jspsa._methods.gauss_newton import errors, trust, units
from jspsa._methods.gauss_newton.batch import Lineup
from jspsa._methods.gauss_newton.model import LinearModel
from jspsa._methods.gauss_newton.probing import ProbeAdvice, Probing
from jspsa._methods.gauss_newton.regression import SCATTER_ROWS
from jspsa._transforms.bounds import bounded

_MOST_PARAMETERS = 2048  # a step decomposes matrices, in O(p³)
_TOLERANCE = 1e-3  # of the standard errors
_REMEDY = "use `auto`, which sees only the sum of squares."


class GaussNewtonState(NamedTuple):
    """The parameters themselves take only steps that have been measured, or that stay among the probes.

    Attributes:
        origin: The latest centre that was accepted, where `model` holds. Like the next three it is a flat vector.
        lead: From the parameters to the next centre.
        unit: Each parameter's unit of length, which is at most `widest`.
        size: The residuals' unit, which keeps their squares in range.
        rejections: How many centres in a row were worse than `origin`.
        first: The misfit at the start, and its standard error. It is updated until the centre has `moved`.
    """

    count: Array  # type: ignore[assignment]
    origin: Array
    lead: Array
    unit: Array
    widest: Array
    size: Array
    model: LinearModel
    probing: Probing
    radius: Array
    rejections: Array
    first: Array
    moved: Array


def _posterior(state: GaussNewtonState, params: Tree, objective: Objective) -> Posterior:
    observations = objective.require_residuals()
    with jax.default_matmul_precision("highest"):
        variance = ratio(1, state.size) ** 2 if observations.has_sigma else None
        matrix = errors.covariance(state.model, observations.observed, variance)
    unit = jnp.where(state.unit > 0, state.unit, 1)
    return Posterior(matrix * unit[None] * unit[:, None])


@recipe
def gauss_newton(max_evals: int, *, workers: int | None = None, paired: bool = False) -> Method:
    """Least squares for a noisy simulator, with nothing to tune. The loss must be a `misfit`, as in `fit`.

        J = the regression of (r(x + Δ) - r(x - Δ)) / 2 on Δ,   r̄ = a mean of the residuals r near x
        x ← x - (JᵀJ + λ)⁻¹ Jᵀ r̄

    J and r̄ forget old measurements as far as curvature has made them stale. The probes Δ are as wide as curvature
    allows beside the noise, and take the share of each batch that gains most; the rest is measured at x. The damping λ
    keeps a step within a trust region. With no noise this is Levenberg and Marquardt's method on central differences,
    and it stops when it has converged. Its nearest relatives are W-SPSA (Lu and others, 2015) and ensemble Kalman
    inversion (Iglesias, Law and Stuart, 2013).

    A step costs 2p + 2 measurements, or fewer where the budget would give under 16 steps. It keeps p numbers for each
    output. The first Δ is an eighth of a parameter's `scale`, or else of a third of its range, or else of its start.

    Args:
        max_evals: The budget to plan for, and a driver's budget if it has none. A twentieth, up to 40, is left for
            `fitted` and `fun`.
        workers: How many measurements can be made at once. Each step then holds a multiple of that.
        paired: Give both sides of a difference the same key (common random numbers).

    Examples:
        >>> import jax, jax.numpy as jnp, jspsa
        >>> model = lambda x, key: x[0] + x[1] * jnp.arange(3.0) + 0.1 * jax.random.normal(key, (3,))
        >>> result = jspsa.fit(model, [1.0, 1.0], [2.0, 5.0, 8.0], jspsa.gauss_newton(300), key=0)
        >>> result.x.round(1).tolist()
        [2.0, 3.0]
    """
    max_evals, paired = checks.whole("max_evals", max_evals), checks.flag("paired", paired)
    at_once = 1 if workers is None else checks.whole("workers", workers)

    def init(params: Tree) -> GaussNewtonState:
        check_params(params)
        return _first_state(trees.size(params), trees.working_dtype(params))

    def step(_: Tree, state: GaussNewtonState, params: Tree, objective: Objective, seed: Seed) -> tuple[Tree, Any]:
        observations, x = objective.require_residuals(), trees.ravel(params)
        lineup = Lineup.of(len(x), observations.size, max_evals - final_evals(max_evals), at_once, paired)
        _check_memory(len(x), observations.size, lineup, x.dtype)
        if paired:
            objective.require_pairing()
        if state.model.centres.mean.size == 0:  # `init` cannot know how many outputs there are
            state = state._replace(model=LinearModel.empty(len(x), observations.size, x.dtype))

        with jax.default_matmul_precision("highest"):
            state, centre, points = _points(state, params, objective, lineup, seed.fold("directions"))
        point, keys = lambda index: trees.unravel(points[index], params), lineup.keys(state.probing.wide)
        residuals = objective.measure_residuals(point, lineup.size, seed, shared=keys).astype(x.dtype)
        with jax.default_matmul_precision("highest"):
            state = _learn(state, centre, points, residuals, observations, lineup)
            state, target = _propose(state, params, objective, lineup, seed.fold("share"))
        objective.report(budget=max_evals, final_evals=final_evals, self_tuning=True, posterior=_posterior)
        updates = bounded(trees.unravel(target - x, params), params, objective.box)
        lead = state.lead + (target - (x + trees.ravel(updates)))
        return updates, state._replace(count=optax.safe_increment(state.count), lead=lead)

    return measuring("gauss_newton", init, step)


def final_evals(max_evals: int) -> int:
    """The measurements left for `fitted` and `fun`. They do not improve the answer, so they are few."""
    return max(2, min(max_evals // 20, 40))


def _first_state(p: int, dtype: Any) -> GaussNewtonState:
    if p > _MOST_PARAMETERS:
        raise ValueError(
            f"`gauss_newton` would keep and decompose matrices of {p:,} x {p:,}, and its limit is "
            f"{_MOST_PARAMETERS:,} parameters. Fit fewer, or {_REMEDY}"
        )
    zeros, count = lambda *shape: jnp.zeros(shape, dtype), lambda: jnp.zeros((), jnp.int32)
    model, probing, radius = LinearModel.empty(p, 0, dtype), Probing.first(p, dtype), zeros() + trust.FIRST_RADIUS
    return GaussNewtonState(
        count(), zeros(p), zeros(p), zeros(p), zeros(p), zeros(), model, probing, radius, count(), zeros(2), count() > 0
    )


def _check_memory(p: int, outputs: int, lineup: Lineup, dtype: Any) -> None:
    checks.fits_in_memory(
        f"`gauss_newton` with {p:,} parameters and {outputs:,} outputs",
        6 * (p + lineup.size + SCATTER_ROWS) * (outputs + p) * dtype.itemsize,
        f"Fit fewer parameters, bin or thin the data, or {_REMEDY}",
    )


def _points(
    state: GaussNewtonState, params: Tree, objective: Objective, lineup: Lineup, seed: Seed
) -> tuple[GaussNewtonState, Array, Array]:
    """The next centre, and the points of its batch."""
    centre = units.admitted(objective, params, trees.ravel(params) + state.lead)
    known, widest = state.model.known, units.widest(objective, params, centre, state.widest)
    unit = jnp.where(known, state.unit, widest)
    probing, rows, directions = state.probing.draw(lineup, seed)
    probes = directions * jnp.maximum(probing.width * unit, units.resolution(objective, params, centre))[None]
    if (grain := units.grain(objective, params, centre)) is not None:
        # A whole number moves in its own pair at least, so that the other pairs can be as narrow as they need.
        short = (rows[:, None] == jnp.arange(len(centre))[None]) & (jnp.abs(probes) < grain[None])
        probes = jnp.where(short, jnp.copysign(grain[None], probes), probes)
    offsets = lineup.offsets(probes, probing.wide)
    points = jax.vmap(lambda offset: units.admitted(objective, params, centre + offset))(offsets)
    origin = jnp.where(known, state.origin, centre)
    return state._replace(origin=origin, unit=unit, widest=widest, probing=probing), centre, points


def _learn(
    state: GaussNewtonState, centre: Array, points: Array, residuals: Array, observations: Observations, lineup: Lineup
) -> GaussNewtonState:
    """Move to the centre and learn from its batch, unless it is worse."""
    old, step = state.model, (centre - state.origin) / state.unit
    largest = jnp.max(jnp.abs(residuals), axis=1)
    typical = jnp.min(jnp.where(largest > 0, largest, jnp.inf))
    size = jnp.where(old.known, state.size, jnp.where(jnp.isfinite(typical), typical, 1))
    batch = lineup.split((points - centre[None]) / state.unit[None], residuals / size, state.probing.wide)

    rounding = units.rounding(observations, batch.centres.mean(batch.centres.y), size)
    new = old.moved(step).add(batch, rounding, lineup.paired)
    accepted, radius = trust.judge(old, step, batch.centres, state.radius)
    finite = trees.all_finite((new.roughness, new.triangle, new.aim, new.slope.variance))
    accepted = (accepted | ~old.known) & finite & new.known
    moved = state.moved | (accepted & jnp.any(step != 0))
    # The probes reach too far if the centre can be measured and they cannot. If it fails too, that may be chance.
    narrower = jnp.where(batch.centres.total == lineup.size - 2 * state.probing.wide, 1 / 3, 2 / 3)
    lost = (batch.centres.total > 0) & ((batch.differences.total == 0) | ~finite)
    return state._replace(
        origin=jnp.where(accepted, centre, state.origin),
        size=size,
        model=trees.select(accepted, new, old),
        probing=state.probing._replace(width=state.probing.width * jnp.where(lost, narrower, 1)),
        radius=jnp.where(old.known, radius, state.radius),
        rejections=jnp.where(accepted, 0, state.rejections + 1),
        first=jnp.where(accepted & ~moved, jnp.stack(new.misfit()), state.first),
        moved=moved,
    )


def _propose(
    state: GaussNewtonState, params: Tree, objective: Objective, lineup: Lineup, seed: Seed
) -> tuple[GaussNewtonState, Array]:
    """Choose the next centre and its probes, and where the parameters go meanwhile."""
    known, observations, width = state.model.known, objective.require_residuals(), state.probing.width
    observed = observations.observed
    factor = jnp.where(known, units.balance(state.model, state.widest / state.unit), 1)
    model, unit, settled = state.model.in_units(factor), state.unit * factor, state.rejections == 0
    step = trust.best_step(model, state.radius, units.room_at(objective, params, state.origin, unit), observed)
    step, advice = trees.finite_or_zero(step), ProbeAdvice.of(model, width, observed)
    probing = advice.applied(state.probing, lineup, settled, seed)
    unswept = (state.count + 1) * lineup.pairs < len(step)
    probing = probing._replace(wide=jnp.where(unswept | ~known, lineup.pairs, probing.wide))

    # After three misses in a row the slope itself is in doubt, and is measured again.
    again = advice.too_wide | (~settled & (state.rejections % 3 == 0))
    trial = state.origin + jnp.where(again, 0, step * unit)
    target = jnp.where((trust.length(step) <= width) & settled, trial, state.origin)

    level, error = model.misfit()
    typical = jnp.maximum(level, 0) / observed
    left = jnp.abs(model.fall(step)) + model.roughness.felt_noise * model.uncertainty + advice.doubt * typical
    precision = 256 * units.rounding(observations, model.residuals, state.size) + 1e-18 * jnp.sum(model.triangle**2)
    free = known & (trust.length(step) < 0.9 * state.radius) & (advice.width > width / 2)
    objective.report(
        converged=free & (left < _TOLERANCE**2 * typical + precision) & (advice.doubt < _TOLERANCE),
        step_size=jnp.where(known, jnp.linalg.norm(step * unit), jnp.inf),
        level=jnp.where(known, level * state.size**2, jnp.nan),
        gain=((state.first[0] - level) * state.size**2, jnp.hypot(state.first[1], error) * state.size**2),
    )
    return state._replace(model=model, unit=unit, probing=probing, lead=trial - target), target
