"""One step's measurements: a few at the centre, and pairs of probes on either side of it."""

import math
from typing import NamedTuple

import jax.numpy as jnp

from jspsa._core.types import Array
from jspsa._core.vectors import ratio, squares

_LEAST_STEPS = 12
# The centres lie this share of a probe apart, so that rounding and a solver's tolerance show as the noise they are.
_JITTER = 0.01


class Design(NamedTuple):
    """How many of each a batch has. With `paired`, the two probes of a pair share a key."""

    centres: int
    pairs: int
    paired: bool

    @classmethod
    def of(cls, p: int, max_evals: int, workers: int, paired: bool) -> "Design":
        """A pair for each parameter, or for a half or a quarter of them if the budget would give too few steps."""

        def with_pairs(pairs: int) -> "Design":
            return cls(max(round(2 * pairs / 3), min(pairs + 1, 3)), pairs, paired)

        design = with_pairs(p)
        while design.pairs > 1 and design.size * _LEAST_STEPS > max_evals:
            design = with_pairs(math.ceil(design.pairs / 2))
        size = max(round(design.size / workers), math.ceil(4 / workers)) * workers
        pairs = min(max(round(design.pairs * size / design.size), 1), size // 2 - 1)
        return cls(size - 2 * pairs, pairs, paired)

    @property
    def size(self) -> int:
        return self.centres + 2 * self.pairs

    @property
    def keys(self) -> tuple[int, ...]:
        """Which key each measurement gets."""
        first = range(self.centres + self.pairs)
        return (*first, *first[self.centres :]) if self.paired else tuple(range(self.size))

    def offsets(self, probes: Array) -> Array:
        """Where to measure, from the centre, given one side of each pair."""
        jitter = jnp.linspace(-_JITTER, _JITTER, self.centres, dtype=probes.dtype)
        return jnp.concatenate([jnp.outer(jitter, probes[0]), probes, -probes])


def directions(rows: Array, signs: Array) -> Array:
    """Those rows of Hartley's orthogonal matrix, whose entries are about 1 in size, with its columns' signs drawn."""
    p = len(signs)
    angle = (jnp.outer(rows, jnp.arange(p, dtype=rows.dtype)) % p).astype(signs.dtype) * (2 * math.pi / p)
    return (jnp.cos(angle) + jnp.sin(angle)) * signs[None]


class Rows(NamedTuple):
    """Points and their residuals. A `weight` is in single measurements, and zero for a row that failed."""

    x: Array
    y: Array
    weight: Array

    @property
    def good(self) -> Array:
        return jnp.sum(self.weight > 0).astype(self.y.dtype)

    def mean(self, values: Array) -> Array:
        """The weighted mean of `values`, which has an entry or a row for each of these."""
        return jnp.tensordot(ratio(self.weight, jnp.sum(self.weight)), values, 1)

    def left_by(self, jacobian: Array) -> Array:
        """The residuals, less what the slope explains."""
        return self.y - self.x @ jacobian

    def scatter(self, values: Array) -> Array:
        """The variance among rows of equal weight, summed over the columns of `values`."""
        return ratio(jnp.sum(self.weight * squares(values - self.mean(values)[None])), self.good - 1)


class Batch(NamedTuple):
    """A pair's difference holds the slope, free of curvature. Its mean holds the level, and the curvature.

    Attributes:
        reach: The mean square distance of each pair's probes from the centre.
        lost: By how much the share of failures among the probes exceeds that at the centre.
    """

    centres: Rows
    means: Rows
    differences: Rows
    reach: Array
    lost: Array

    @classmethod
    def of(cls, design: Design, offsets: Array, residuals: Array) -> "Batch":
        good = jnp.isfinite(squares(residuals))
        whole = Rows(offsets, jnp.where(good[:, None], residuals, 0), good.astype(offsets.dtype))
        cuts = [design.centres, design.centres + design.pairs]
        centres, plus, minus = map(Rows._make, zip(*(jnp.split(part, cuts) for part in whole), strict=True))
        both = plus.weight * minus.weight
        means = Rows((plus.x + minus.x) / 2, (plus.y + minus.y) / 2, both * (1 if design.paired else 2))
        reach = jnp.mean(plus.x**2 + minus.x**2, axis=1) / 2

        def or_centre(side: Rows, values: Array, at_centres: Array) -> Array:
            return jnp.where(side.weight[:, None] > 0, values, centres.mean(at_centres)[None])

        # The centre stands in for a probe that failed, but it does not share the other's key.
        x = or_centre(plus, plus.x, centres.x) - or_centre(minus, minus.x, centres.x)
        y = or_centre(plus, plus.y, centres.y) - or_centre(minus, minus.y, centres.y)
        usable = both if design.paired else jnp.where(centres.good > 0, jnp.maximum(plus.weight, minus.weight), both)
        lost = jnp.mean(centres.weight) - jnp.mean(plus.weight + minus.weight) / 2
        return cls(centres, means, Rows(x / 2, y / 2, 2 * usable), reach, lost)
