"""How many rounds a step of PSPO takes, by Theorem 1, and the gradient that they give."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jspsa._core import checks, magnitudes, trees
from jspsa._core.gains import perturbation_gain, warn_if_too_small
from jspsa._core.keys import Seed
from jspsa._core.space import check_params
from jspsa._core.types import Array, Gain, Scalar, Tree
from jspsa._measuring.objective import Objective
from jspsa._methods.pspo.line import Line, Noise
from jspsa.estimators import parallel
from jspsa.estimators._estimate import estimate

MOST_SIZES = 6  # each is compiled
DEFAULT_CAP = 512
PILOT_REPEATS = 8


@dataclasses.dataclass(frozen=True)
class Rounds:
    """The arguments of `pspo` that both variants share."""

    c: Gain
    rounds: int | None
    tolerance: Gain | None
    noise: Scalar | None
    max_rounds: int | None
    paired: bool
    batch_size: int | None

    def __post_init__(self) -> None:
        for name in ("rounds", "max_rounds", "batch_size"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, checks.whole(name, getattr(self, name), cap=name != "rounds"))
        if self.rounds and self.tolerance is not None:
            raise ValueError("Give `rounds` or `tolerance`, not both: the tolerance sets the number of rounds.")
        if self.rounds and self.max_rounds and self.rounds > self.max_rounds:
            raise ValueError(f"`rounds`={self.rounds} is above `max_rounds`={self.max_rounds}. Leave one of them out.")
        for name in ("c",) if self.tolerance is None else ("c", "tolerance"):
            if not callable(getattr(self, name)):
                checks.positive(name, getattr(self, name))
        if self.noise is not None:
            checks.non_negative("noise", self.noise)

    def check(self, params: Tree) -> None:
        check_params(params)
        warn_if_too_small(perturbation_gain(self.c), params)

    def perturbation(self, count: Array) -> Scalar:
        return _at(self.c, count)

    def sizes(self, p: int) -> list[int]:
        """The values that M may take, in increasing order."""
        if self.tolerance is None:
            return [self.rounds or min(p, self.max_rounds or p)]
        given: tuple[Any, ...] = (self.noise, self.c, self.tolerance)
        if self.noise is not None and not any(map(callable, given)) and not checks.is_traced(given):
            wanted = math.ceil(_theorem_1(p, *map(float, given)))
            return [min(max(p, wanted), self.max_rounds or max(p, wanted))]
        cap = self.max_rounds or max(p, DEFAULT_CAP)
        if cap <= p:
            return [cap]
        number = min(MOST_SIZES, 1 + math.ceil(math.log2(cap / p)))
        return [round(size) for size in np.geomspace(p, cap, number).tolist()]

    def deviation(self, noise: Noise) -> Array:
        """σ: as it was given, or else as it was measured."""
        return magnitudes.root(noise.variance) if self.noise is None else jnp.asarray(self.noise, noise.variance.dtype)

    def choose(self, objective: Objective, params: Tree, noise: Noise, seed: Seed, count: Array) -> tuple[Any, Noise]:
        """This step's M. If that needs the noise and none has been measured yet, a pilot batch does so."""
        p, c = trees.size(params), self.perturbation(count)
        sizes = self.sizes(p)
        if len(sizes) == 1:
            return sizes[0], noise
        if self.noise is None:
            seed = seed.fold("pilot")
            line = Line.through(objective, params, trees.ravel(seed.signs(params)), c, self.paired, self.batch_size)
            noise = noise.pool(line.fit(seed, PILOT_REPEATS, when=noise.degrees == 0).noise)
        wanted = _theorem_1(p, self.deviation(noise), c, _at(self.tolerance, count))
        rounds = jnp.int32(sizes[0])
        for smaller, size in zip(sizes, sizes[1:], strict=False):
            rounds = jnp.where(wanted > smaller, jnp.int32(size), rounds)
        return rounds, noise

    def gradient(
        self, objective: Objective, params: Tree, rounds: Any, seed: Seed, count: Array, **design: Any
    ) -> Array:
        """The estimate from `rounds` rounds, as a vector."""
        sizes = self.sizes(trees.size(params))

        def of_size(size: int) -> Array:
            estimator = parallel(size, batch_size=self.batch_size, **design)
            when = None if len(sizes) == 1 else rounds == size
            c = self.perturbation(count)
            return trees.ravel(estimate(objective, params, c, estimator, seed, count, paired=self.paired, when=when)[0])

        # A size that is not measured gives zero.
        return sum(map(of_size, sizes[1:]), of_size(sizes[0]))


def _at(gain: Any, count: Array) -> Scalar:
    return gain(count) if callable(gain) else gain


def _theorem_1(p: int, noise: Any, c: Any, tolerance: Any) -> Any:
    # The last factor keeps rounding from lifting a whole number to the next one.
    return p * (noise / (c * tolerance)) ** 2 * (1 - 1e-6)
