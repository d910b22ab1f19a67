"""How `auto` spends its budget: which measurements make up a step, and what changes as the steps run out."""

import math
from typing import NamedTuple

import jax.numpy as jnp

from jspsa._core.types import Array, Scalar
from jspsa._core.xla import as_data, materialize
from jspsa._methods.reserve import final_evals

_ROUND = 8  # comparisons for each check, unless they are paired or differences
EXPLORE_FROM, _EXPLORE_TO, _EXPLORE_FOR = 10.0, 0.1, 0.8  # two widths, and a share of the budget


class Batch(NamedTuple):
    """The comparisons of one step. Each is two measurements, or one of a `difference` loss.

    They fall into rounds. The first of a round is a check, of the iterate against a reference, and the rest are pairs
    of probes. Under `paired` a round has one key.

    Attributes:
        comparisons: How many there are.
        round: How many make a round. With fewer in a step, a round takes several steps.
    """

    comparisons: int
    round: int
    paired: bool
    is_difference: bool

    @classmethod
    def of(cls, parameters: int, workers: int, paired: bool, is_difference: bool) -> "Batch":
        if is_difference:
            least, round, multiple = _ROUND, _ROUND if paired else 2 * _ROUND, workers
        else:
            # With few parameters one key has little more to tell, and new keys are worth the checks that they cost.
            round = min(4, (parameters + 3) // 2) if paired else _ROUND
            least, multiple = round if paired else 1, workers // math.gcd(workers, 2)
        comparisons = multiple * math.ceil(least / multiple)
        if comparisons < _ROUND // 2 and not paired:
            return cls(comparisons, comparisons * (round // comparisons), paired, is_difference)
        round = min(round, comparisons)
        while 0 < comparisons % round <= round / 2:  # the last round may be short, but not by half
            round += 1
        return cls(comparisons, round, paired, is_difference)

    @property
    def cost(self) -> int:
        return self.comparisons if self.is_difference else 2 * self.comparisons

    @property
    def checks(self) -> int:
        """The checks of a step that has any."""
        return math.ceil(self.comparisons / self.round)

    @property
    def every(self) -> int:
        """The steps from one check to the next."""
        return max(self.round // self.comparisons, 1)

    @property
    def pairs(self) -> int:
        """The most pairs in a step. Of a `difference` loss, one in each round costs two comparisons."""
        return self.comparisons - (self.every == 1) * self.checks * (2 if self.is_difference else 1)

    def checks_before(self, count: Array) -> Array:
        """The steps with checks among the first `count`. They come twice as often until the width has been found."""
        if self.every == 1:
            return count
        early, often = jnp.minimum(count, 4 * self.every), self.every // 2
        return (early + often - 1) // often + (count - early + self.every - 1) // self.every


def kept_for_fun(max_evals: int, workers: int) -> int:
    """As many as `final_evals`, in whole batches."""
    return max(final_evals(max_evals) // workers, 1) * workers if max_evals >= 3 * workers else final_evals(max_evals)


class Plan(NamedTuple):
    """Where a run stands. The budget is data, so that a new one compiles nothing.

    Attributes:
        checks: How many have been made.
        pairs: Likewise.
        left: The share of the steps that remain, from 1 down to 0.
        taper: A factor on the steps: 1, then a cosine decay that averages the noise out, and small beyond the budget.
            While exploring it falls sooner, so that the iterate is at rest by the time the ripples show.
        least_curvature: In units of the noise, that below which wider probes surely pay. Noise leaves an error of order
            p² / (pairs · curvature), and the probes' width a bias of order curvature².
        least_width: A floor on the width while exploring, which falls geometrically; zero afterwards.
        hurry: A factor on a first width that is only a guess. A short run has no time to widen its probes.
    """

    batch: Batch
    parameters: int
    explore: bool
    steps: Array
    is_check: Array
    is_last: Array
    checks: Array
    pairs: Array
    left: Array
    taper: Array
    least_curvature: Array
    least_width: Scalar
    hurry: Array

    @classmethod
    def of(cls, batch: Batch, parameters: int, explore: bool, count: Array, evals: int) -> "Plan":
        planned = max(evals // batch.cost, 1)
        steps, before = as_data(planned), batch.checks_before(count)
        is_last, checks = count == steps - 1, before * batch.checks
        left = materialize(jnp.maximum(1 - real(count) / real(steps), 0))
        decay = jnp.minimum(left / (0.8 if batch.paired else 0.1), 1)
        taper = jnp.where(left > 0, jnp.sin(jnp.pi / 2 * decay) ** 2, 0.02)
        done = (1 - left) / _EXPLORE_FOR
        least_width = jnp.where(done < 1, EXPLORE_FROM * (_EXPLORE_TO / EXPLORE_FROM) ** done, 0) if explore else 0.0
        return cls(
            batch=batch,
            parameters=parameters,
            explore=explore,
            steps=real(steps),
            is_check=materialize((batch.checks_before(count + 1) > before) | is_last),
            is_last=is_last,
            checks=checks,
            pairs=materialize(count * batch.comparisons - checks * (2 if batch.is_difference else 1)),
            left=left,
            taper=materialize(jnp.where(least_width > 0, 0.4 * left**2, 1) * taper),
            least_curvature=as_data(2.4 * (parameters**2 / (planned * batch.comparisons)) ** (1 / 3)),
            least_width=least_width,
            hurry=as_data(min(max(400 / (planned * batch.comparisons), 1), 25) ** 0.5),
        )


def real(number: Scalar) -> Array:
    return jnp.asarray(number, jnp.result_type(float))
