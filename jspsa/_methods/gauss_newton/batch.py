"""One step's measurements: some at the centre, and pairs of probes on either side of it."""

import math
from typing import NamedTuple

import jax.numpy as jnp

from jspsa._core.types import Array
from jspsa._core.vectors import ratio, squares

_LEAST_STEPS = 16
_MOST_VALUES = 2**21  # in one batch, of which a step makes several copies
# The centres lie this share of a probe apart, so that rounding and a solver's tolerance show as the noise they are.
_JITTER = 0.01


class Sampled(NamedTuple):
    """Offsets from the centre, and their residuals. A `weight` is in single measurements, and 0 for a row left out."""

    x: Array
    y: Array
    weight: Array

    @property
    def total(self) -> Array:
        return jnp.sum(self.weight)

    def mean(self, values: Array) -> Array:
        """The weighted mean of `values`, which has an entry or a row for each of these."""
        return ratio(self.weight, self.total) @ values

    def less(self, jacobian: Array) -> Array:
        """The residuals, less what the slope explains."""
        return self.y - self.x @ jacobian

    def at_centre(self, jacobian: Array) -> Array:
        """Their mean, carried to the centre."""
        return self.mean(self.y) - self.mean(self.x) @ jacobian


class Readings(NamedTuple):
    """A pair's half difference holds the slope, free of curvature. Its mean holds the level, and the curvature.

    `reach` is the mean square distance of each pair's probes from the centre.
    """

    centres: Sampled
    means: Sampled
    differences: Sampled
    reach: Array


class Lineup(NamedTuple):
    """A batch has `centres` rows at the centre, and then each side of `pairs` pairs.

    Only the first `wide` pairs of a step are probes. The others are more measurements at the centre.
    """

    centres: int
    pairs: int
    paired: bool

    @classmethod
    def of(cls, p: int, outputs: int, max_evals: int, workers: int, paired: bool) -> "Lineup":
        """A pair for each parameter, or for a half or a quarter of them if steps would be too few or too large.

        Since it only halves, most budgets share one compiled step.
        """
        pairs = p
        while pairs > 1 and 2 * pairs + 2 > min(max_evals / _LEAST_STEPS, max(_MOST_VALUES / outputs, 64)):
            pairs = math.ceil(pairs / 2)
        size = math.ceil((2 * pairs + 2) / workers) * workers
        return cls(2 + size % 2, size // 2 - 1, paired)

    @property
    def size(self) -> int:
        return self.centres + 2 * self.pairs

    def offsets(self, probes: Array, wide: Array) -> Array:
        """Where to measure, given one side of each pair."""
        spread = jnp.arange(1, self.pairs + 1, dtype=probes.dtype) / (self.pairs + 1)
        jitter = _JITTER * jnp.concatenate([jnp.linspace(-1, 1, self.centres, dtype=probes.dtype), spread, -spread])
        sides = jnp.pad(jnp.concatenate([probes, -probes]), ((self.centres, 0), (0, 0)))
        return jnp.where(self._is_probe(wide)[:, None], sides, jnp.outer(jitter, probes[0]))

    def keys(self, wide: Array) -> Array:
        """The number of each row's key. If `paired`, a pair of probes shares one, and the first centre has pair 0's."""
        rows = jnp.arange(self.size, dtype=jnp.int32)
        if not self.paired:
            return rows
        second = self._is_probe(wide) & (rows >= self.centres + self.pairs)
        return jnp.where(second, rows - self.pairs, rows).at[0].set(self.centres)

    def split(self, offsets: Array, residuals: Array, wide: Array) -> Readings:
        """The rows by their use. A pair is left out if either side failed."""
        good, is_probe = jnp.isfinite(squares(residuals)), self._is_probe(wide)
        rows = Sampled(offsets, jnp.where(good[:, None], residuals, 0), (good & is_probe).astype(offsets.dtype))
        starts = self.centres, self.centres + self.pairs
        plus, minus = (Sampled(*(part[start : start + self.pairs] for part in rows)) for start in starts)
        both = plus.weight * minus.weight
        return Readings(
            centres=rows._replace(weight=(good & ~is_probe).astype(offsets.dtype)),
            means=Sampled((plus.x + minus.x) / 2, (plus.y + minus.y) / 2, both * (1 if self.paired else 2)),
            differences=Sampled((plus.x - minus.x) / 2, (plus.y - minus.y) / 2, 2 * both),
            reach=jnp.mean(plus.x**2 + minus.x**2, axis=1) / 2,
        )

    def _is_probe(self, wide: Array) -> Array:
        rows = jnp.arange(self.size, dtype=jnp.int32) - self.centres
        return (rows >= 0) & (rows % self.pairs < wide)
