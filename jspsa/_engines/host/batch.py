"""Measurements that have been laid out for a black box, and their values as they come in."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jspsa._core.types import Tree
from jspsa._problem.update import Probes


class Batch(NamedTuple):
    """A row for each measurement of each replicate.

    Attributes:
        wanted: Whether it is to be made.
        keys: The two words of its key.
        points: Its one or two points.
        values: NaN until it is told, and infinity if it failed. For a model, a row of outputs.
    """

    wanted: np.ndarray
    keys: np.ndarray
    points: tuple[Tree, ...]
    values: np.ndarray

    @classmethod
    def of(cls, probes: Any, values: np.ndarray) -> "Batch":
        """From the NumPy `Probes` of one replicate or of all. `values` is not copied."""
        axes = probes.keys.ndim - 1
        wanted = probes.wanted[..., None].repeat(probes.keys.shape[-2], -1)
        batch = cls(wanted, probes.keys, probes.points, values)
        return batch if axes == 1 else jax.tree.map(lambda v: v.reshape(wanted.size, *v.shape[axes:]), batch)

    @property
    def told(self) -> np.ndarray:
        return ~self._untold()

    def waiting(self) -> np.ndarray:
        return (self.wanted & self._untold()).nonzero()[0]

    def _untold(self) -> np.ndarray:
        return np.isnan(self.values if self.values.ndim == 1 else self.values[:, 0])

    def tell(self, rows: Any, values: Any) -> None:
        self.values[rows] = np.fmin(values, np.inf)  # which turns NaN into infinity

    def select(self, rows: np.ndarray) -> tuple[tuple[Tree, ...], np.ndarray]:
        """The points and keys of these rows, which are in order."""
        if len(rows) == len(self.keys):
            return self.points, self.keys
        return jax.tree.map(lambda leaf: leaf[rows], (self.points, self.keys))

    def made(self, lead: tuple[int, ...]) -> Probes:
        """The batch by replicate, wanted where it has been told."""
        size = len(self.keys) // np.prod(lead, dtype=int)
        return Probes(*jax.tree.map(lambda v: v.reshape(*lead, size, *v.shape[1:]), self._replace(wanted=self.told)))

    def is_within(self, other: "Batch") -> bool:
        """Whether `other` wants these measurements too. Another machine may round their points differently."""

        def same(own: np.ndarray, others: np.ndarray) -> bool:
            tolerance = 16 * float(jax.numpy.finfo(own.dtype).eps) if own.dtype != np.uint32 else 0
            own, others = (np.asarray(leaf[self.wanted], float) for leaf in (own, others))
            return np.allclose(own, others, rtol=tolerance, atol=0, equal_nan=True)

        own, others = (jax.tree.leaves((batch.keys, batch.points)) for batch in (self, other))
        return bool(other.wanted[self.wanted].all()) and all(map(same, own, others))
