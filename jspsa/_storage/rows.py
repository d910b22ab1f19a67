"""The rows that a run has recorded. Replicates make different numbers of measurements, so some rows only pad."""

import jax
import numpy as np

from jspsa._core.types import Tree


class Rows:
    """Pieces of a table on the host, which are joined along their `axis` of rows when they are read."""

    def __init__(self, empty: dict[str, Tree], axis: int) -> None:
        self._empty, self.axis = empty, axis
        self._pieces: list[tuple[int, dict[str, Tree]]] = []  # each with the count of rows up to its end

    def __len__(self) -> int:
        return self._pieces[-1][0] if self._pieces else 0

    def append(self, piece: dict[str, Tree], rows: slice = slice(None)) -> None:
        piece = jax.tree.map(np.array, self._cut(piece, rows))
        if piece and (count := jax.tree.leaves(piece)[0].shape[self.axis]):
            self._pieces.append((len(self) + count, piece))

    def replace(self, rows: dict[str, Tree]) -> None:
        self._pieces = []
        self.append(rows)

    def since(self, first: int = 0) -> dict[str, Tree]:
        """The rows after an earlier `len`. The time goes by their number alone."""
        count = 0
        while count < len(self._pieces) and self._pieces[-1 - count][0] > first:
            count += 1
        pieces = [piece for _, piece in self._pieces[len(self._pieces) - count :]] or [self._empty]
        rows = pieces[0] if len(pieces) == 1 else jax.tree.map(lambda *p: np.concatenate(p, self.axis), *pieces)
        if count > 1 and count == len(self._pieces):
            self._pieces = [(len(self), rows)]
        return self._cut(rows, slice(first - len(self), None)) if count else rows

    def _cut(self, piece: dict[str, Tree], rows: slice) -> dict[str, Tree]:
        return jax.tree.map(lambda leaf: np.asarray(leaf)[(slice(None),) * self.axis + (rows,)], piece)


NOT_MADE = np.int32(-1)  # the "nit" of such a row


def compacted(points: dict[str, Tree]) -> dict[str, Tree]:
    """Each replicate's measurements first, in their order, and no more padding than the longest needs."""
    points = jax.tree.map(np.asarray, points)
    made = points["nit"] != NOT_MADE
    if made.all():
        return points
    order = np.argsort(~made, axis=-1, kind="stable")[..., : made.sum(-1).max(initial=0)]
    padding = ~np.take_along_axis(made, order, -1)

    def taken(leaf: np.ndarray) -> np.ndarray:
        rows = np.take_along_axis(leaf, order.reshape(order.shape + (1,) * (leaf.ndim - order.ndim)), order.ndim - 1)
        rows[padding] = NOT_MADE if rows.dtype.kind == "i" else np.nan
        return rows

    return jax.tree.map(taken, points)
