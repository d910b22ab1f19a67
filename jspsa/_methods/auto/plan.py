"""How `auto` spends its budget: which measurements make up a step, and what changes as they run out."""

import math
from typing import NamedTuple

import jax.numpy as jnp

from jspsa._core.types import Array, Scalar
from jspsa._core.xla import as_data

ROUND = 8  # comparisons for each check
EXPLORE_FROM = 10.0  # times the usual first width; it falls to the reciprocal
_EXPLORE_FOR = 0.8  # of the budget
TAPER_FOR = 0.35  # of the budget, at its end
_LEAST_TAPER = 0.02  # which is what remains beyond the budget


class Batch(NamedTuple):
    """The comparisons of one step. Each is two measurements, or one of a `difference` loss.

    A run's comparisons fall into rounds, of which the first is a check and the rest are pairs of probes. Under `paired`
    a round has one key, and so ends with its step. Otherwise it may span several.
    """

    comparisons: int
    round: int
    paired: bool
    is_difference: bool

    @classmethod
    def of(cls, parameters: int, workers: int, paired: bool, is_difference: bool) -> "Batch":
        if is_difference:
            least, round, multiple = ROUND, ROUND if paired else 2 * ROUND, workers
        else:
            # With few parameters one key has little more to tell, and new keys are worth the checks that they cost.
            round = min(ROUND // 2, 1 + math.ceil(parameters / 2)) if paired else ROUND
            least, multiple = round if paired else 1, workers // math.gcd(workers, 2)
        return cls(multiple * math.ceil(least / multiple), round, paired, is_difference)

    @property
    def cost(self) -> int:
        return self.comparisons if self.is_difference else 2 * self.comparisons

    @property
    def curvatures(self) -> int:
        """The pairs of a round whose curvature is measured."""
        return 1 if self.is_difference else self.round - 1


class Plan(NamedTuple):
    """Where a run stands. The budget is data, so that a new one compiles nothing.

    Attributes:
        first: The number in the run of this step's first comparison.
        total: How many the budget has room for.
        left: The share of the budget that remains, from 1 down to 0.
    """

    batch: Batch
    parameters: int
    explore: bool
    first: Array
    total: Array
    left: Array

    @classmethod
    def of(cls, batch: Batch, parameters: int, explore: bool, count: Array, spent: Array, evals: int) -> "Plan":
        planned = max(evals // batch.cost, 1)
        stride = math.ceil(batch.comparisons / batch.round) * batch.round if batch.paired else batch.comparisons
        left = jnp.maximum(1 - spent / as_data(float(planned * batch.cost)), 0)
        return cls(batch, parameters, explore, count * stride, as_data(float(planned * batch.comparisons)), left)

    @property
    def rows(self) -> Array:
        return jnp.arange(self.batch.comparisons, dtype=jnp.int32)

    def is_check(self, row: Array) -> Array:
        return (self.first + row) % self.batch.round == 0

    def meets_start(self, row: Array) -> Array:
        """Whether a comparison is a check against the start. The other checks repeat the iterate."""
        return (self.first + row) % (2 * self.batch.round) == self.batch.round

    def is_anchor(self, row: Array) -> Array:
        """A `difference` shows no curvature, so once in a round a probe of the pair before also meets the iterate."""
        return ((self.first + row) % self.batch.round == 2) & (row > 0) & self.batch.is_difference

    @property
    def least_width(self) -> Array:
        """A floor on the widths while exploring, which falls geometrically; zero afterwards."""
        done = (1 - self.left) / _EXPLORE_FOR
        return jnp.where(done < 1, EXPLORE_FROM ** (1 - 2 * done), 0) if self.explore else real(0)

    @property
    def taper(self) -> Array:
        """A factor on the steps, whose fall averages the noise out. An explorer is at rest before the ripples show."""
        taper = jnp.clip(self.left / TAPER_FOR, _LEAST_TAPER, 1)
        return jnp.where(self.least_width > 0, TAPER_FOR * self.left**4, 1) * taper


def real(number: Scalar) -> Array:
    return jnp.asarray(number, jnp.result_type(float))
