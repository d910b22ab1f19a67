"""Gauss-Newton steps on a regression of a noisy simulator's residuals."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jspsa._core import checks, trees
from jspsa._core.keys import Seed
from jspsa._core.misfit import Observations
from jspsa._core.objective import Objective, measuring
from jspsa._core.recipe import recipe
from jspsa._core.space import check_params
from jspsa._core.types import Array, Method, Tree
from jspsa._core.vectors import ratio, squares
from jspsa._methods.gauss_newton import errors, trust, units
from jspsa._methods.gauss_newton.batch import Batch, Design, directions
from jspsa._methods.gauss_newton.model import Model
from jspsa._methods.gauss_newton.regression import SKETCH_ROWS
from jspsa._transforms.bounds import bounded

_MOST_PARAMETERS = 2048  # a step decomposes matrices, in O(p³)
_FIRST_WIDTH, _WIDEST, _FIRST_RADIUS = 0.12, 0.5, 0.3
_NARROW = 0.2
_TOLERANCE = 1e-3  # of the standard errors


class Probing(NamedTuple):
    """The next probes are `width * directions @ shape`, from row `cursor` on. A sweep of the rows keeps its `signs`."""

    width: Array
    shape: Array
    signs: Array
    cursor: Array


class GaussNewtonState(NamedTuple):
    """The parameters themselves take only steps that have been measured, or that stay among the probes.

    Attributes:
        origin: The latest centre that was accepted, where `model` holds. Like the next three it is a flat vector.
        lead: From the parameters to the next centre.
        unit: Each parameter's unit of length, which is at most `widest`.
        size: The residuals' unit, which keeps their squares in range.
        rejections: How many centres in a row were worse than `origin`.
        first: The misfit at the start, and its standard error.
    """

    count: Array  # type: ignore[assignment]
    origin: Array
    lead: Array
    unit: Array
    widest: Array
    size: Array
    model: Model
    probing: Probing
    radius: Array
    rejections: Array
    first: Array

    def covariance(self, observations: Observations, residuals: Array | None = None) -> Array:
        """That of the flattened parameters, with inf on the diagonal where the data cannot tell."""
        with jax.default_matmul_precision("highest"):
            variance = ratio(1, self.size) ** 2 if observations.has_sigma else None
            matrix = errors.covariance(self.model, _observed(observations), variance)
        unit = jnp.where(self.unit > 0, self.unit, 1)
        return matrix * unit[None] * unit[:, None]


@recipe
def gauss_newton(max_evals: int, *, workers: int | None = None, paired: bool = False) -> Method:
    """Least squares for a noisy simulator, with nothing to tune. The loss must be a `misfit`."""
    max_evals, paired = checks.whole("max_evals", max_evals), checks.flag("paired", paired)
    at_once = 1 if workers is None else checks.whole("workers", workers)

    def init(params: Tree) -> GaussNewtonState:
        check_params(params)
        p, dtype = trees.size(params), trees.working_dtype(params)
        if p > _MOST_PARAMETERS:
            raise ValueError(
                f"`gauss_newton` would keep and decompose matrices of {p:,} x {p:,}, and its limit is "
                f"{_MOST_PARAMETERS:,} parameters. Fit fewer, or use `auto`, which sees only the sum of squares."
            )
        return _first_state(p, 0, dtype)

    def step(_: Tree, state: GaussNewtonState, params: Tree, objective: Objective, seed: Seed) -> tuple[Tree, Any]:
        observations, x = objective.require_residuals(), trees.ravel(params)
        design = Design.of(len(x), max_evals - final_evals(max_evals), at_once, paired)
        _check_memory(len(x), observations.size, design, x.dtype)
        if paired:
            objective.require_pairing()
        if state.model.level.mean.size == 0:
            state = state._replace(model=Model.empty(len(x), observations.size, x.dtype))

        with jax.default_matmul_precision("highest"):
            state, centre, points = _points(state, params, objective, design, seed)
        point = lambda index: trees.unravel(points[index], params)
        residuals = objective.measure_residuals(point, design.size, seed, shared=design.keys).astype(x.dtype)
        with jax.default_matmul_precision("highest"):
            state = _learn(state, centre, points, residuals, observations, design)
            state, target = _propose(state, params, objective, observations)
        objective.report(budget=max_evals, final_evals=final_evals, self_tuning=True)
        updates = bounded(trees.unravel(target - x, params), params, objective.box)
        lead = state.lead + (target - (x + trees.ravel(updates)))
        return updates, state._replace(count=optax.safe_increment(state.count), lead=lead)

    return measuring("gauss_newton", init, step)


def final_evals(max_evals: int) -> int:
    """The measurements left for `fitted` and `fun`. They do not improve the answer, so they are few."""
    return max(2, min(max_evals // 25, 40))


def _first_state(p: int, outputs: int, dtype: Any) -> GaussNewtonState:
    zeros, count = lambda *shape: jnp.zeros(shape, dtype), lambda: jnp.zeros((), jnp.int32)
    probing = Probing(zeros() + _FIRST_WIDTH, jnp.eye(p, dtype=dtype), zeros(p), count())
    model, radius = Model.empty(p, outputs, dtype), zeros() + _FIRST_RADIUS
    return GaussNewtonState(
        count(), zeros(p), zeros(p), zeros(p), zeros(p), zeros(), model, probing, radius, count(), zeros(2)
    )


def _check_memory(p: int, outputs: int, design: Design, dtype: Any) -> None:
    checks.fits_in_memory(
        f"`gauss_newton` with {p:,} parameters and {outputs:,} outputs",
        6 * (p + design.size + SKETCH_ROWS) * (outputs + p) * dtype.itemsize,
        "Fit fewer parameters, bin or thin the data, or use `auto`, which sees only the sum of squares.",
    )


def _observed(observations: Observations) -> Array:
    return jnp.sum(~jnp.isnan(observations.data))


def _points(
    state: GaussNewtonState, params: Tree, objective: Objective, design: Design, seed: Seed
) -> tuple[GaussNewtonState, Array, Array]:
    """The next centre, and the points of its batch."""
    centre = units.admitted(objective, params, trees.ravel(params) + state.lead)
    p, widest = len(centre), units.widest(objective, params, centre, state.widest)
    unit = jnp.where(state.model.known, state.unit, widest)
    width, shape, signs, cursor = state.probing
    signs = jnp.where(cursor == 0, seed.fold("signs").signs(centre), signs)
    rows = (cursor + jnp.arange(design.pairs, dtype=jnp.int32)) % p
    lengths = jnp.maximum(width * unit, units.resolution(objective, params, centre))
    probes = directions(rows, signs) @ shape * lengths[None]
    if (grain := units.grain(objective, params, centre)) is not None:
        # A whole number moves in its own pair at least, so that the other pairs can be as narrow as they need.
        short = (rows[:, None] == jnp.arange(p)[None]) & (jnp.abs(probes) < grain[None])
        probes = jnp.where(short, jnp.copysign(grain[None], probes), probes)
    points = jax.vmap(lambda offset: units.admitted(objective, params, centre + offset))(design.offsets(probes))
    probing = Probing(width, shape, signs, jnp.where(cursor + design.pairs < p, cursor + design.pairs, 0))
    origin = jnp.where(state.model.known, state.origin, centre)
    return state._replace(origin=origin, unit=unit, widest=widest, probing=probing), centre, points


def _learn(
    state: GaussNewtonState, centre: Array, points: Array, residuals: Array, observations: Observations, design: Design
) -> GaussNewtonState:
    """Move to the centre and learn from its batch, unless it is worse."""
    old, step = state.model, (centre - state.origin) / state.unit
    largest = jnp.max(jnp.abs(residuals), axis=1)
    typical = jnp.nan_to_num(jnp.nanmedian(jnp.where(largest > 0, largest, jnp.nan)), nan=1)
    size = jnp.where(old.known, state.size, typical)
    batch = Batch.of(design, (points - centre[None]) / state.unit[None], residuals / size)

    limits, data = jnp.finfo(centre.dtype), jnp.nan_to_num(jnp.asarray(observations.data / observations.sigma))
    magnitude = jnp.abs(data.astype(centre.dtype)) / size + jnp.abs(batch.centres.mean(batch.centres.y))
    rounding = squares(limits.eps / 4 * magnitude) + limits.tiny**0.5
    new = old.moved(step).add(batch, rounding, design.paired, state.count)
    accepted, radius = trust.judge(old, step, batch.centres, state.radius)
    sound = trees.all_finite(new) & new.known
    accepted = (accepted | ~old.known) & sound

    width = state.probing.width * jnp.where((batch.lost > 0.4) | (~sound & (batch.centres.good > 0)), 0.3, 1)
    return state._replace(
        origin=jnp.where(accepted, centre, state.origin),
        size=size,
        model=trees.select(accepted, new, old),
        probing=state.probing._replace(width=width),
        radius=jnp.where(old.known, radius, state.radius),
        rejections=jnp.where(accepted, 0, state.rejections + 1),
        first=jnp.where(old.known, state.first, jnp.stack(_misfit(new))),
    )


def _misfit(model: Model) -> tuple[Array, Array]:
    """That of the simulator's mean at the centre, and its standard error."""
    total, variance = squares(model.residuals), model.variance
    return total - variance, jnp.sqrt(variance / min(model.slope.jacobian.shape)) * jnp.sqrt(4 * total + 2 * variance)


def _propose(
    state: GaussNewtonState, params: Tree, objective: Objective, observations: Observations
) -> tuple[GaussNewtonState, Array]:
    """Choose the next centre and its probes, and where the parameters go meanwhile."""
    factor = jnp.where(state.model.known, units.balance(state.model, state.widest / state.unit), 1)
    model, unit, observed = state.model.in_units(factor), state.unit * factor, _observed(observations)
    step = trust.best_step(model, state.radius, units.room_at(objective, params, state.origin, unit))
    step = trees.finite_or_zero(step)
    wanted, shape, unknown = trust.probing(model, observed)
    before = state.probing.width
    width = jnp.minimum(jnp.clip(wanted, _NARROW * before, 1.5 * before), _WIDEST)
    width = jnp.maximum(jnp.where(state.rejections > 0, jnp.minimum(before, width), width), jnp.finfo(unit.dtype).eps)

    # After two misses in a row the slope itself is in doubt, and is measured again.
    again = (state.rejections > 0) & (state.rejections % 2 == 0)
    trial = state.origin + jnp.where(again, 0, step * unit)
    target = jnp.where((trust.length(step) <= before) & (state.rejections == 0), trial, state.origin)

    level, error = _misfit(model)
    typical = jnp.maximum(level, 0) / observed
    noise = ratio(model.felt_noise.value, model.level.weight)
    left = model.fall(step) + noise + unknown * typical
    free = (trust.length(step) < 0.9 * state.radius) & (wanted > before / 2)
    converged = free & (left < _TOLERANCE**2 * typical) & model.known
    objective.report(
        step_size=jnp.where(model.known, jnp.linalg.norm(step * unit), jnp.inf),
        level=jnp.where(model.known, level * state.size**2, jnp.nan),
        gain=((state.first[0] - level) * state.size**2, jnp.hypot(state.first[1], error) * state.size**2),
    )
    objective.ledger.reports["converged"] = converged
    probing = state.probing._replace(width=width, shape=shape)
    return state._replace(model=model, unit=unit, probing=probing, lead=trial - target), target
