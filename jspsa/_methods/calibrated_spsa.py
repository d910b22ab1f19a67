"""Spall's semiautomatic gains, and the method that finds them in its first step."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from jspsa._core import checks, trees
from jspsa._core.gains import perturbation_gain, step_gain, warn_if_too_small
from jspsa._core.keys import Seed
from jspsa._core.space import Box, Space, check_params
from jspsa._core.types import Array, Method, Scalar, Tree
from jspsa._measuring.method import measuring
from jspsa._measuring.objective import Objective
from jspsa._measuring.recipe import recipe
from jspsa._methods.untuned import final_evals
from jspsa._transforms.bounds import bounded
from jspsa.estimators import Estimator, simultaneous
from jspsa.estimators._design import Design
from jspsa.estimators._estimate import estimate


class Gains(NamedTuple):
    """The gains `a`, `c` and `A`. Pass them on as `jspsa.spsa(**gains._asdict())`."""

    a: Scalar
    c: Scalar
    A: Scalar


@dataclasses.dataclass(frozen=True)
class Calibration:
    """The semiautomatic rule with its settings, which `calibrated_spsa` describes."""

    max_evals: Scalar
    change: Scalar
    c: Scalar | None
    samples: int
    alpha: Scalar
    paired: bool
    estimator: Estimator

    def __post_init__(self) -> None:
        checks.positive("max_evals", self.max_evals)
        checks.positive("change", self.change)
        checks.non_negative("alpha", self.alpha)
        if self.c is not None:
            checks.positive("c", self.c)
        object.__setattr__(self, "samples", checks.whole("samples", self.samples, 2))
        if not isinstance(self.estimator, Estimator):
            raise TypeError(f"`estimator` must be a call to one of `jspsa.estimators`, not {self.estimator!r}.")

    def blank(self, params: Tree) -> Gains:
        check_params(params)
        if self.c is not None:
            warn_if_too_small(perturbation_gain(self.c), params)
        return Gains(*(jnp.zeros((), jnp.result_type(float)) for _ in Gains._fields))

    def measure(self, objective: Objective, params: Tree, seed: Seed, when: Array | None = None) -> Gains:
        """The gains at `params`. Where no slope could be measured, `a` is zero."""
        c = self.c
        if c is None:
            least = jnp.maximum(self.change / 10, _half_unit(objective.space, params))
            c = jnp.fmax(_noise(objective, params, self.samples, seed.fold("noise"), when), least)
            c = jnp.minimum(c, _widest(objective.box))
        sizes, first = _mean_size(self.estimator, self.samples), jnp.int32(0)
        found = estimate(objective, params, c, sizes, seed.fold("slope"), first, paired=self.paired, when=when)
        rounds, sides = found.slopes.size // self.samples, self.estimator.sides
        cost = rounds if objective.is_difference else (rounds, rounds + 1, 2 * rounds)[sides]
        A = self.max_evals / cost / 10
        a = self.change * (A + 1) ** self.alpha / jnp.max(trees.ravel(found.gradient))
        return Gains(*(jnp.asarray(gain, jnp.result_type(float)) for gain in (trees.finite_or_zero(a), c, A)))


def _noise(objective: Objective, params: Tree, samples: int, seed: Seed, when: Array | None) -> Array:
    """The standard deviation of one measurement; NaN if fewer than two succeed."""
    if objective.is_difference:
        values = objective.measure_pairs(lambda _: params, lambda _: params, samples, seed, when=when) / 2**0.5
    else:
        values = objective.measure(lambda _: params, samples, seed, when=when)
    # Without the shift, the rounding of a large mean would pass for noise.
    return jnp.nanstd(values - jnp.nanmax(values), ddof=1)


def _widest(box: Box | None) -> Scalar:
    """A quarter of the narrowest range. Probes from bound to bound would be the same wherever x is."""
    if box is None:
        return jnp.inf
    ranges = trees.ravel(trees.add(box.upper, box.lower, -1.0))
    return jnp.min(jnp.where(ranges > 0, ranges, jnp.inf)) / 4


def _half_unit(space: Space, params: Tree) -> Scalar:
    """Whole numbers are probed a unit apart. With a smaller c, their differences would swamp the other slopes."""
    if space.integer is None:
        return 0.0
    halves = jax.tree.map(lambda whole, zero: jnp.where(whole, 0.5, zero), space.integer, trees.zeros(params))
    return jnp.max(trees.ravel(space.to_method(halves)))


def _mean_size(estimator: Estimator, repeats: int) -> Estimator:
    """An estimator of the mean of |g_i| over several of `estimator`'s estimates, measured as one batch."""

    def design(params: Tree, seed: Seed, count: Array) -> Design:
        def one(repeat: Array) -> Design:
            return estimator.design(params, seed.fold("repeat", repeat), repeat)

        rounds, _, _, reach = one(count)

        def combine(slopes: Array) -> Tree:
            slopes = slopes.reshape(repeats, rounds)
            each = jax.vmap(lambda repeat, row: one(repeat).combine(row))(jnp.arange(repeats, dtype=jnp.int32), slopes)
            made = jnp.maximum(jnp.sum(jnp.any(jnp.isfinite(slopes), axis=1)), 1)
            return jax.tree.map(lambda leaf: jnp.sum(jnp.abs(leaf), axis=0) / made.astype(leaf.dtype), each)

        return Design(repeats * rounds, lambda i: one(i // rounds).direction(i % rounds), combine, reach)

    return dataclasses.replace(estimator, design=design)


class CalibratedState(NamedTuple):
    count: Array  # type: ignore[assignment]
    gains: Gains


@recipe
def calibrated_spsa(
    max_evals: int,
    change: Scalar = 0.1,
    *,
    c: Scalar | None = None,
    samples: int = 5,
    alpha: Scalar = 0.602,
    gamma: Scalar = 0.101,
    paired: bool = False,
    estimator: Estimator | None = None,
) -> Method:
    """`spsa` with gains from a few measurements at the start (Spall's semiautomatic rule, as in Cotofrei's slides).

        c = the standard deviation of the noise, but at least change / 10, and half a unit of any integer parameter;
            and at most a quarter of the narrowest range between bounds
        A = a tenth of the steps that `max_evals` pays for
        a = change (A + 1)^alpha / max_i mean |g_i|

    A step costs one estimate: two measurements with the default `estimator`. The first also calibrates, with `samples`
    more estimates and, unless `c` is given, `samples` measurements of the noise. So by default it costs 17, which count
    in the budget. While the loss is flat or fails, the run stays put and every step costs as much as the first.
    A driver adds a tenth of `max_evals`, up to 40, for `fun`: ten steps of `calibrated_spsa(1000)` cost 75 in all.
    Choose it for the textbook recipe; `auto` also adapts as it goes. `calibrate` returns these gains without a run.

    Args:
        max_evals: The budget that sets `A`. It is also the driver's, where that has none.
        change: How far the first steps should move a parameter, in units of `scale`.
        c: A perturbation size to use in place of the rule's. The rule takes a unit of the loss for a unit of the
            parameters, so give `c` if those are far apart.
        samples: How many measurements of the noise, and how many gradient estimates, to make.
        alpha: As in `spsa`, and so are `gamma`, `paired` and `estimator`.

    Examples:
        >>> import jax.numpy as jnp, jspsa, optax
        >>> method = optax.chain(jspsa.calibrated_spsa(101, change=0.5), jspsa.block_by_loss())
        >>> result = jspsa.minimize(lambda x: 1e4 * jnp.sum((x - 1) ** 2), [0.0, 0.0], method, key=0)
        >>> bool(result.nfev <= 101), bool(abs(result.x - 1).max() < 0.1)
        (True, True)
    """
    max_evals, paired = checks.whole("max_evals", max_evals), checks.flag("paired", paired)
    checks.non_negative("gamma", gamma)
    rule = Calibration(max_evals, change, c, samples, alpha, paired, simultaneous() if estimator is None else estimator)

    def init(params: Tree) -> CalibratedState:
        return CalibratedState(jnp.zeros((), jnp.int32), rule.blank(params))

    def step(
        _: Tree, state: CalibratedState, params: Tree, objective: Objective, seed: Seed
    ) -> tuple[Tree, CalibratedState]:
        k, unset = state.count, jnp.equal(state.gains.a, 0)
        gains = trees.select(unset, rule.measure(objective, params, seed, unset), state.gains)
        c_k = perturbation_gain(gains.c, gamma)(k)
        gradient = estimate(objective, params, c_k, rule.estimator, seed, k, paired=paired).gradient
        objective.report(gradient=gradient, budget=max_evals, final_evals=final_evals)
        updates = trees.scaled(-step_gain(gains.a, gains.A, alpha)(k), gradient)
        return bounded(updates, params, objective.box), CalibratedState(optax.safe_increment(k), gains)

    return measuring("calibrated_spsa", init, step)
