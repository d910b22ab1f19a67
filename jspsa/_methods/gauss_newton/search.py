"""The end of a round: judge its centre, learn the model from the runs, and choose the next centre and probes."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jspsa._core import trees
from jspsa._core.types import Array
from jspsa._core.vectors import ratio, squares
from jspsa._losses.misfit import Observations
from jspsa._losses.weights import Weights
from jspsa._measuring.archive import Archive
from jspsa._methods.gauss_newton import probing, trust
from jspsa._methods.gauss_newton.model import LocalModel, learn, with_prior
from jspsa._methods.gauss_newton.probing import Pattern
from jspsa._methods.gauss_newton.regression import REACH, Curvature
from jspsa._methods.gauss_newton.units import Ground

_TOLERANCE = 1e-3
_SPOILT = 1e-2
_SLOW = 0.8  # a step that leaves this share of the misfit is slow


class Descent(NamedTuple):
    """Points are flat, and in the method's units.

    Attributes:
        origin: The latest centre that was accepted, where `model` holds. `behind` were its probes.
        trial: The next centre, and `probes` are its own.
        answer: As far towards that as the runs reach, which is all the way if it `is_near`.
        rejections: How many centres in a row were worse than `origin`.
    """

    origin: Array
    model: LocalModel
    behind: Pattern
    trial: Array
    probes: Pattern
    answer: Array
    is_near: Array
    radius: Array
    rejections: Array

    @classmethod
    def empty(cls, p: int, outputs: int, axes: int, dtype: Any) -> "Descent":
        def zeros(*shape: int) -> Array:
            return jnp.zeros(shape, dtype)

        one, vector, matrix = zeros(), zeros(p), zeros(p, p)
        shaped: dict[str, Any] = dict.fromkeys(LocalModel._fields, one) | dict.fromkeys(
            ("unit", "values", "aim"), vector
        )
        shaped |= dict.fromkeys(("right", "blur", "felt", "stated", "span", "bend"), matrix) | {
            "curvature": Curvature(one + 100, one)
        }
        shaped["level"], shaped["weights"] = zeros(outputs), Weights(zeros(outputs), zeros(axes, outputs))
        model = LocalModel(**shaped)
        probes = Pattern(matrix, matrix, one)
        return cls(
            vector, model, probes, vector, probes, vector, one > 0, one + trust.FIRST_RADIUS, jnp.zeros((), jnp.int32)
        )

    @property
    def is_known(self) -> Array:
        return self.model.runs > 0

    @property
    def fall(self) -> Array:
        """What the next step promises."""
        return self.model.fall(ratio(self.trial - self.origin, self.model.unit))

    def has_converged(self, observed: Array) -> Array:
        """Whether neither a step nor more runs could change the answer by a thousandth of its error."""
        model, step = self.model, ratio(self.trial - self.origin, self.model.unit)
        typical, doubt = jnp.maximum(model.misfit, 0) / observed, jnp.sum(ratio(model.blurs, probing.signals(model)))
        left = jnp.abs(self.fall) + model.felt_noise * model.uncertainty + doubt * typical
        precision = 256 * model.rounding + 1e-18 * squares(model.values)
        is_free = (self.rejections == 0) & (trust.length(step) < 0.9 * self.radius) & (model.slack > 0.5)
        return self.is_known & is_free & (left < _TOLERANCE**2 * typical + precision) & (doubt < _TOLERANCE)


def advance(
    search: Descent,
    archive: Archive,
    centres: Array,
    lost: Array,
    ground: Ground,
    observations: Observations,
    paired: bool,
) -> Descent:
    """`centres` marks the runs at the trial. The probes were `lost` if too few of them could be measured."""
    old, known, dtype = search.model, search.is_known, search.origin.dtype
    runs = jnp.sum(centres, dtype=dtype)
    rows = jnp.where(centres[:, None], observations.residuals(archive.values), 0).astype(dtype)
    there, step = ratio(jnp.sum(rows, axis=0), runs), ratio(search.trial - search.origin, old.unit)
    before = with_prior(old.weights(old.level), search.origin, old.sigma, ground)
    after = with_prior(old.weights(there), search.trial, old.sigma, ground)
    accepted, radius = trust.judge(old, step, before, after, runs, search.radius)
    radius = jnp.where(known & ((runs > 0) | lost), radius, search.radius)
    # There may be nothing to go back to, or nothing to judge.
    accepted |= ~known | (search.behind.width == 0) | jnp.all(step == 0) | (search.is_near & (runs == 0) & ~lost)
    origin, behind = trees.select(accepted, (search.trial, search.probes), (search.origin, search.behind))
    base = jnp.where(accepted & (runs > 0), there, old.level)
    model = learn(archive, origin, base, behind.window, old, ground, observations, paired)
    jumps, has_jumps = _jumps(old, model, behind.width)
    model = model._replace(bend=_bend(old, model, (origin - search.origin) / model.unit), jumps=jumps)

    # After three misses in a row, or first probes that were far too wide, the slope itself is measured again.
    rejections = jnp.where(accepted, 0, search.rejections + 1)
    step = trust.best_step(model, radius, origin, ground, observations.observed)
    again = (~accepted & (rejections % 3 == 0)) | (~known & (model.truncation > _SPOILT)) | (model.runs == 0)
    step = jnp.where(again | ~(squares(step) < jnp.inf), 0, step)
    slack = jnp.where(lost & (runs > 0), 1 / 3, jnp.clip(jnp.nan_to_num(model.slack), 0.1, jnp.where(accepted, 1.5, 1)))
    most = jnp.maximum(behind.width * slack, jnp.where(has_jumps, probing.FIRST_WIDTH, jnp.finfo(dtype).eps))
    widths = probing.widths(model, trust.length(step), most, observations.is_run)
    probes = Pattern.along(model.right, widths, model.unit, ground)
    trial = origin + step * model.unit
    # A step is near if it stays among the runs, and the slope's error along it is less than the noise of a pair.
    far = jnp.maximum(squares(step * model.unit @ behind.window) / REACH**2, 2 * step @ model.blur @ step / model.noise)
    is_near = accepted & (far <= 1)
    is_smooth = accepted & (model.jumps == 0)  # otherwise only a run can tell what lies between the runs
    answer = origin + jnp.where(is_smooth, ratio(1, jnp.sqrt(jnp.maximum(far, 1))), 0) * step * model.unit
    return Descent(origin, model, behind, trial, probes, answer, is_near, radius, rejections)


def _rescaling(old: LocalModel, new: LocalModel) -> tuple[Array, Array]:
    """The factors on the old residuals and on the old slopes that put them in the new model's units."""
    scale = ratio(jnp.max(new.weights.scale), jnp.max(old.weights.scale))
    return scale, scale * ratio(new.unit, old.unit)


def _bend(old: LocalModel, new: LocalModel, step: Array) -> Array:
    """By the secant rule of Dennis, Gay and Welsch (1981).

    It counts only where the misfit falls slowly (Fletcher and Xu, 1987), and noise leaves the slopes exact.
    """
    scale, factor = _rescaling(old, new)
    before, bend = old.triangle * factor[None], old.bend * jnp.outer(factor, factor)
    change = new.aim @ new.triangle - scale * old.aim @ before
    missed = change - (before @ step @ before + new.triangle @ step @ new.triangle) / 2
    bend = bend * jnp.minimum(ratio(jnp.abs(step @ missed), jnp.abs(step @ bend @ step), 1), 1)
    left, along = missed - bend @ step, ratio(change, change @ step)
    half = jnp.outer(left - (left @ step) / 2 * along, along)
    counts = (new.total > _SLOW * old.total * scale**2) & (jnp.sum(ratio(new.blurs, new.values**2)) < _TOLERANCE)
    return jnp.where(counts, bend + half + half.T, 0)


def _jumps(old: LocalModel, new: LocalModel, width: Array) -> tuple[Array, Array]:
    """Their size, and whether they have just shown: a slope that narrower probes no longer see was that of jumps.

    They are no larger than the misfit, nor than what a plane misses at probes of a `width` that cannot hide them.
    """
    was, now = squares(old.triangle.T) * _rescaling(old, new)[1] ** 2, squares(new.triangle.T)
    noise, misfits = 4 * jnp.diag(new.blur), [ratio(jnp.sqrt(m.total), jnp.max(m.weights.scale)) for m in (old, new)]
    is_flat = (now < noise + 1e-12 * jnp.minimum(was, jnp.max(now))) & (jnp.diag(new.span) > 0)
    has_shown = jnp.any(is_flat & (was > 25 * noise)) & (old.slack < 1)
    jumps = jnp.maximum(jnp.where(has_shown, jnp.minimum(3 * old.missed, jnp.minimum(*misfits)), 0), old.jumps)
    may_hide = has_shown | (jnp.any(is_flat) & (width < probing.FIRST_WIDTH / 2))
    return jnp.where(may_hide, jumps, jnp.minimum(jumps, 3 * new.missed)), has_shown
