"""All that the method knows of the misfit near one point: a linear model of the weighted residuals, and its noise."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jspsa._core.types import Array
from jspsa._core.vectors import ratio, squares
from jspsa._losses.misfit import Observations
from jspsa._losses.weights import Weights, weights_of_runs
from jspsa._measuring.archive import Archive
from jspsa._methods.gauss_newton.regression import MOST_QUADRATIC, Curvature, nearness, regress
from jspsa._methods.gauss_newton.units import Ground

_IMBALANCE = 1.5  # the most by which one parameter's unit may outdo the median's in its effect
_WARINESS = 2.0  # of curvature that noise may have hidden in part
_MARGIN = 6.0  # over the root of their number: by how much twins may understate the noise
_LATEST = 32  # runs
_TWINS, _PROBES = 0.002, 0.01  # squared distances in probes: the most between twins, and the least of a probe


class LocalModel(NamedTuple):
    """Steps are in each parameter's `unit`. The weighted slope, as a matrix, is `basis @ diag(values) @ right`.

    Attributes:
        level: The residuals of the simulator's mean, as `Observations.residuals` has them.
        sigma: The data's standard deviation under the `weights`.
        aim: The weighted residuals in that basis: the part of the misfit that a step can change.
        total: Their whole sum of squares.
        blur: What the slope's noise adds to its product with itself.
        noise: The variance of one run, summed over the outputs.
        felt: Its covariance in the basis, where a change of the parameters could imitate it.
        stated: The share of the basis that lies in the prior, as a matrix.
        uncertainty: The variance of `level`, over that of one run.
        runs: How many runs the model rests on.
        scatter: The variance of one run's sum of squares, over twice its squared mean.
        overlap: 1 over the number of independent outputs that its noise is worth.
        slack: How much wider the probes could be before the third derivative spoils the slope.
        truncation: The squared share of the slope that it has spoilt, where that stands far above the noise.
        rounding: The part of `noise` that floating point makes.
        stairs: The squared steps of the outputs that move in steps.
        missed: The root mean square of what a plane misses at the probes, in the units of `level`.
        jumps: How much of that has proved to be jumps, which narrower probes would only fail to see.
        span: The projector onto the steps that the parameters can take.
        bend: What the residuals' own curvature adds to the slope's product with itself.
    """

    level: Array
    weights: Weights
    unit: Array
    sigma: Array
    values: Array
    right: Array
    aim: Array
    total: Array
    blur: Array
    noise: Array
    felt: Array
    stated: Array
    uncertainty: Array
    runs: Array
    scatter: Array
    overlap: Array
    slack: Array
    truncation: Array
    rounding: Array
    stairs: Array
    missed: Array
    jumps: Array
    curvature: Curvature
    span: Array
    bend: Array

    @property
    def triangle(self) -> Array:
        return self.values[:, None] * self.right

    @property
    def blurs(self) -> Array:
        """The `blur` of each of the `values`, squared."""
        return jnp.sum(self.right @ self.blur * self.right, axis=1)

    @property
    def felt_noise(self) -> Array:
        return _trace(self.felt)

    @property
    def misfit(self) -> Array:
        """That of the simulator's mean."""
        return self.total - self.noise * self.uncertainty

    @property
    def unexplained(self) -> Array:
        """The part of it that no step can remove."""
        return jnp.maximum(self.misfit - squares(self.aim) + self.felt_noise * self.uncertainty, 0)

    def error_of(self, total: Array, variance: Array) -> Array:
        """That of a sum of squares, if `variance` lies along the few directions in which the parameters move it."""
        return jnp.sqrt(variance / min(len(self.aim), len(self.level))) * jnp.sqrt(4 * total + 2 * variance)

    def fall(self, step: Array) -> Array:
        """How much of the misfit a step should remove."""
        change = self.triangle @ step
        return -change @ (2 * self.aim + change) - step @ self.bend @ step


def with_prior(residuals: Array, x: Array, sigma: Array, ground: Ground) -> Array:
    """A prior counts as one more output for each parameter."""
    return (
        residuals
        if ground.prior is None
        else jnp.concatenate([residuals, sigma * ground.prior[1] * (x - ground.prior[0])])
    )


def learn(
    archive: Archive,
    origin: Array,
    base: Array,
    window: Array,
    old: LocalModel,
    ground: Ground,
    seen: Observations,
    paired: bool,
) -> LocalModel:
    """The model at `origin`, whose residuals are near `base`. `window` turns an offset into one in probes."""
    p, dtype, steps = len(origin), origin.dtype, archive.points - origin[None]
    near = nearness(offsets := steps @ window, archive.done, old.curvature)
    offsets, span = jnp.where(near[:, None] > 0, offsets, 0), _span(steps, near, ground)
    if ground.project is not None:  # an offset that only rounding makes would cost the others their digits
        axes = (
            jnp.linalg.eigh(offsets.T * near[None] @ offsets)[1]
            * (np.arange(p, 0, -1, dtype=dtype) < _trace(span) + 0.5)[None]
        )
        offsets, window = offsets @ axes, span * ground.unit[None] / ground.unit[:, None] @ window @ axes
    rows = jnp.where(near[:, None] > 0, seen.residuals(archive.values).astype(dtype) - base[None], 0)
    size = jnp.max(jnp.maximum(jnp.abs(rows), jnp.abs(base)[None]))  # it keeps squares in range
    size = jnp.where(size > 0, size, 1)
    shared = (archive.seeds == _last(archive.seeds)) & (archive.seeds >= 0) if paired else None
    fit = regress(offsets, rows / size, near, shared, old.curvature)
    level, uncertainty = base / size + fit.coefficients[0], fit.variance[0, 0]
    shares = ratio(near, near @ fit.freedom)
    runs, root = ratio(1, shares**2 @ fit.freedom), fit.residuals * jnp.sqrt(shares)[:, None]

    per_output, both = 1 / (seen.sigma.astype(dtype) * size), near * _last(near)
    stairs = (_stairs(archive, near, ground, seen).astype(dtype) * per_output) ** 2
    magnitudes = jnp.abs(jnp.nan_to_num(seen.data)).astype(dtype) * per_output + jnp.abs(level)
    rounding = (jnp.finfo(dtype).eps / 4 * magnitudes) ** 2
    if seen.is_run:
        weights, sampled = weights_of_runs(root, runs, level, 1e4 * rounding + stairs / 4)
    else:
        scale = seen.precision(level * size, size * jnp.sqrt(squares(root.T) * uncertainty))
        weights, sampled = Weights(scale.astype(dtype), old.weights.axes), jnp.zeros((), dtype)
    residuals, coefficients, aim = weights(fit.residuals), weights(fit.coefficients), weights(level)
    rounding, stairs = rounding @ weights.scale**2 + jnp.finfo(dtype).tiny ** 0.5, stairs @ weights.scale**2
    per_level = jnp.max(weights.scale) / size
    jumps = (old.jumps * per_level) ** 2

    # A run has shaped the weights, and looks smaller under them than the data will. This leaves it out of them.
    lengths = squares(residuals)
    left_out = 1 / jnp.maximum(1 - sampled * shares * lengths, 0.1) if seen.is_run else jnp.ones_like(lengths)
    spread = shares @ (lengths * left_out)
    # The residuals hold what the quadratic misses too. Two runs in a row at nearly one point show the noise alone.
    twins = jnp.where((squares(offsets - _last(offsets)) < _TWINS) & (True if shared is None else ~shared), both, 0)
    pure = ratio(twins @ squares(residuals - _last(residuals)), 2 * jnp.sum(twins), jnp.inf)
    most = pure * (1 + ratio(_MARGIN, jnp.sqrt(jnp.sum(twins)))) + stairs + jumps
    noise = jnp.maximum(jnp.minimum(spread, most), rounding)
    # A rare count that tilts the slope has lowered its own weight too.
    in_sample = noise * ratio(shares @ lengths, spread, 1) if seen.is_run else noise
    products, parts = ratio(jnp.sum(residuals * _last(residuals, 2), axis=1), spread), ratio(lengths, spread) * shares

    sigma = jnp.ones((), dtype) if seen.is_run else 1 / size
    if not seen.has_sigma:
        freedom = jnp.maximum(seen.observed - jnp.sum(ground.free, dtype=jnp.int32), 1).astype(dtype)
        sigma = jnp.sqrt(jnp.maximum(squares(aim) - noise * uncertainty, rounding) / freedom)
    to_probes = ground.unit[:, None] * window
    slope = to_probes @ coefficients[1 : 1 + p]
    factor, outputs = _balance(slope, squares(aim) + noise), len(level)
    unit, slope, to_probes = ground.unit * factor, slope * factor[:, None], to_probes * factor[:, None]
    if ground.prior is not None:
        slope = jnp.concatenate([slope, jnp.diag(sigma * ground.prior[1] * unit * ground.free)], axis=1)
    basis, values, right = jnp.linalg.svd(jnp.pad(slope.T, ((0, max(p - slope.shape[1], 0)), (0, 0))), False)
    aim, felt = with_prior(aim, origin, sigma, ground), residuals @ basis[:outputs] * left_out[:, None]
    felt = felt.T * (shares * ratio(noise, spread))[None] @ felt + rounding / outputs * np.eye(p, dtype=dtype)

    probes = jnp.where(squares(offsets) > _PROBES, near, 0)
    if ground.grain is not None:  # no width makes the step of a whole number shorter
        moves = (ground.grain[None] > 0) & (jnp.abs(steps) > ground.grain[None] / 2)
        probes = jnp.where(jnp.any(moves, axis=1), 0, probes)
    linear, count = offsets @ coefficients[1 : 1 + p], jnp.sum(probes)
    first = ratio(probes @ squares(linear), count)
    missed = ratio(probes @ squares(weights(rows / size) - coefficients[:1] - linear), count)
    second, missed = jnp.maximum(missed - noise, 0), ratio(jnp.sqrt(missed), per_level)
    # The third-order term is taken to be the same share of the second as that is of the first.
    third = second * ratio(second, first + noise)
    allowed = noise * ratio(p, count, 1) + stairs / 4 + jumps + 1e-14 * first
    fitted = ratio(jnp.sum((coefficients[1 + p :] @ basis[:outputs]) ** 2), fit.determined * _trace(felt), jnp.inf)
    unfitted = jnp.minimum(second / noise, 1e4) if p > MOST_QUADRATIC else old.curvature.unfitted
    return old._replace(
        level=level * size,
        weights=weights._replace(scale=weights.scale / size),
        unit=unit,
        sigma=sigma,
        values=values,
        right=right,
        aim=aim @ basis[: len(aim)],
        total=squares(aim),
        blur=in_sample * to_probes @ fit.variance[1:, 1:] @ to_probes.T,
        noise=noise,
        felt=felt,
        stated=old.stated if ground.prior is None else basis[outputs:].T @ basis[outputs:],
        uncertainty=uncertainty,
        runs=runs,
        scatter=shares @ (ratio(lengths * left_out, spread) - fit.freedom) ** 2 / 2 if seen.is_run else old.scatter,
        overlap=ratio((shares * _last(shares, 2)) @ products**2, parts @ _last(parts, 2), 1),
        slack=ratio(allowed, third, jnp.inf) ** (1 / 6),
        truncation=ratio(third - 100 * noise, first),
        rounding=rounding,
        stairs=stairs,
        missed=missed,
        curvature=Curvature(jnp.clip(_WARINESS * fitted, 0.1 / (1 + runs), 1e6), unfitted),
        span=span * factor[:, None] / factor[None],
    )


def _last(rows: Array, back: int = 1) -> Array:
    return jnp.roll(rows, back, axis=0)


def _trace(matrix: Array) -> Array:
    return jnp.sum(matrix * np.eye(len(matrix), dtype=matrix.dtype))


def _stairs(archive: Archive, near: Array, ground: Ground, seen: Observations) -> Array:
    """The least step of each output that has lately been equal at two points, as a rounded one is; 0 for the others."""
    latest = (archive.count - 1 - np.arange(min(len(near), _LATEST), dtype=np.int32)) % len(near)
    points, values, counts = archive.points[latest], archive.values[latest], near[latest] > 0
    gaps, counts = jnp.abs(values[1:] - values[:-1]), counts[1:] & counts[:-1]
    moved = counts & jnp.all((points[1:] != points[:-1]) | ~ground.free[None], axis=1)
    least = jnp.min(jnp.where(counts[:, None] & (gaps > 0), gaps, jnp.inf), axis=0)
    has_stairs = jnp.any(moved[:, None] & (gaps == 0), axis=0) & (least < jnp.inf) & ~jnp.isnan(seen.data)
    return jnp.where(has_stairs, least, 0)


def _span(steps: Array, near: Array, ground: Ground) -> Array:
    """A projection may keep the runs in a plane, as that onto a simplex does."""
    if ground.project is None:
        return ground.free[None] * np.eye(len(ground.free), dtype=steps.dtype)
    rows = steps / ground.unit[None] * jnp.sqrt(near)[:, None]
    values, vectors = jnp.linalg.eigh(rows.T @ rows)
    rounding = 100 * jnp.finfo(rows.dtype).eps * values[-1] + jnp.sum(near) * squares(ground.least / ground.unit)
    return vectors * (values > rounding)[None] @ vectors.T


def _balance(slope: Array, misfit: Array) -> Array:
    """The factor for each unit that keeps one parameter from drowning the others' probes."""
    effect = jnp.sqrt(squares(slope))
    usual = jnp.maximum(jnp.sort(effect)[(len(effect) - 1) // 2], jnp.sqrt(misfit))
    return jnp.minimum(1, ratio(_IMBALANCE * usual, effect, 1))
