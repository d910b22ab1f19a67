"""The table of a run on the host: a row for each measurement that was handed out. Nothing else holds a value."""

import enum
from typing import Any

import jax
import numpy as np

from jspsa._core import trees
from jspsa._core.types import Tree
from jspsa._measuring.archive import DONE, FAILED, OUT
from jspsa._storage.rows import NOT_MADE

FINAL = -1  # the "batch" of the measurements for `fun`
_BOOKKEEPING = ("id", "replicate", "batch", "place", "key", "state", "use")


class Use(enum.IntEnum):
    OPEN = 0  # it is for the next step, or for `fun`
    STRAY = 1  # a resumed run no longer wants it, so it is only to be counted
    COUNTED = 2
    DROPPED = 3  # it was never made, or it was for the `fun` of a budget that has since been raised


class Table:
    """Columns by name. Besides those of `Result.points` it has these.

    - "id": counts the rows of the whole run, even if the first are forgotten.
    - "replicate", "batch" and "place": where it lies in its step.
    - "key": the two words of its JAX key.
    - "state": out, done or failed, as in an `Archive`.
    - "use": a `Use`.

    Attributes:
        open: The ids of the rows that are not yet in the run's counts.
        forgotten: How many rows `keep_latest` has left out, and how many of those had failed.
    """

    def __init__(self, rows: dict[str, Tree]) -> None:
        self._columns, ids = jax.tree.map(np.array, rows), rows["id"]
        self._first, self._size = int(ids[0]) if len(ids) else 0, len(ids)
        self.open, self.forgotten = np.asarray(ids)[rows["use"] < Use.COUNTED], (0, 0)

    @classmethod
    def of(cls, points: dict[str, Tree]) -> "Table":
        """One whose rows are these of `Result.points`, counted."""
        made = points["nit"] != NOT_MADE
        rows = jax.tree.map(lambda column: column[made], points)
        zeros = np.zeros(len(rows["nit"]), np.int32)
        rows |= {"replicate": zeros + (made.nonzero()[0] if made.ndim == 2 else 0), "batch": zeros, "place": zeros}
        rows |= {"id": np.arange(len(zeros)), "key": np.zeros((len(zeros), 2), np.uint32)}
        return cls(rows | {"state": state_of(rows["value"]), "use": (zeros + Use.COUNTED).astype(np.int8)})

    @property
    def ids(self) -> np.ndarray:
        return self._columns["id"][: self._size]

    @property
    def end(self) -> int:
        """The id of the next row."""
        return self._first + self._size

    @property
    def first_open(self) -> int:
        return int(self.open[0]) if len(self.open) else self.end

    def get(self, name: str, ids: Any) -> Tree:
        column, places = self._columns[name], ids - self._first
        return column[places] if isinstance(column, np.ndarray) else jax.tree.map(lambda leaf: leaf[places], column)

    def outcomes(self, ids: Any) -> dict[str, Any]:
        """What came back for these rows."""
        return {name: self.get(name, ids) for name in ("value", "output", "constraints") if name in self._columns}

    def where(self, ids: np.ndarray, **wanted: Any) -> np.ndarray:
        """Those of `ids` that have these entries."""
        for name, entry in wanted.items():
            ids = ids[self.get(name, ids) == entry]
        return ids

    def arrived(self, ids: np.ndarray) -> np.ndarray:
        return ids[self.get("state", ids) != OUT]

    def made(self) -> np.ndarray:
        """The ids of the measurements that the run counts."""
        return self.arrived(self.ids[self.get("use", self.ids) != Use.DROPPED])

    def is_within(self, other: "Table") -> bool:
        """Whether `other` has every value that this one has."""
        ids = self.arrived(self.ids[self.ids >= other._first])
        if np.any(ids >= other.end) or len(other.arrived(ids)) < len(ids):
            return False
        return np.array_equal(self.get("value", ids), other.get("value", ids), equal_nan=True)

    def add(self, rows: dict[str, Tree]) -> np.ndarray:
        """Hand these out, and return their ids. Columns of numbers that they leave out are NaN."""
        ids = np.arange(self.end, self.end + len(rows["place"]))
        self.write({"id": ids, "state": OUT, "use": Use.OPEN} | rows)
        return ids

    def write(self, rows: dict[str, Tree]) -> None:
        """Set some columns of the rows with this "id", which may be the next ones."""
        places = rows["id"] - self._first
        size = max(self._size, int(places.max(initial=-1)) + 1)
        if size > len(self._columns["id"]):
            self._columns = jax.tree.map(lambda column: _grown(column, size + size // 4 + 64), self._columns)
        for name in sorted(rows, key="state".__eq__):  # Ctrl-C must not find a row done before it has its value
            if isinstance(column := self._columns[name], np.ndarray):
                column[places] = rows[name]
            else:
                jax.tree.map(lambda leaf, new: leaf.__setitem__(places, new), column, rows[name])
        if "use" in rows:
            ids = np.concatenate([self.open, np.arange(self.end, self._first + size)])
            self._size, self.open = size, ids[self.get("use", ids) < Use.COUNTED]

    def redefine(self, columns: dict[str, Tree]) -> None:
        """Give these the structure and shapes of `columns`, which have no rows, and make them NaN."""
        self._columns |= jax.tree.map(lambda column: _grown(column, len(self._columns["id"])), columns)

    def since(self, first: int = 0) -> dict[str, Tree]:
        return jax.tree.map(lambda column: column[max(first - self._first, 0) : self._size], self._columns)

    def forget(self, most_bytes: float) -> None:
        """Leave out the rows that are counted, if the table has grown beyond that."""
        if self._size * trees.nbytes(self._columns) > most_bytes * len(self._columns["id"]):
            self.__init__(self.since(min(self.first_open, self.end - 1)))  # type: ignore[misc]

    def keep_latest(self, rows: int) -> None:
        """Leave out the counted rows before the last so many, in place."""
        if (gone := min(self.first_open, self.end - rows) - self._first) > 0:
            failed = len(self.where(self.ids[:gone], state=FAILED))
            for column in jax.tree.leaves(self._columns):
                column[: self._size - gone] = column[gone : self._size]
                column[self._size - gone : self._size] = 0 if column.dtype.kind in "iu" else np.nan
            self._first, self._size = self._first + gone, self._size - gone
            self.forgotten = self.forgotten[0] + gone, self.forgotten[1] + failed

    def points(self, ids: np.ndarray, replicates: int | None) -> dict[str, Tree]:
        """These rows as `Result.points`."""
        rows = {name: self.get(name, ids) for name in self._columns if name not in _BOOKKEEPING}
        if replicates is None:
            return rows
        replicate = self.get("replicate", ids)
        place = ranks(replicate)

        def padded(column: np.ndarray) -> np.ndarray:
            shape = (replicates, place.max(initial=-1) + 1, *column.shape[1:])
            whole = np.full(shape, NOT_MADE if column.dtype.kind == "i" else np.nan, column.dtype)
            whole[replicate, place] = column
            return whole

        return jax.tree.map(padded, rows)

    def counts(self, ids: np.ndarray, lead: tuple[int, ...]) -> dict[str, Any]:
        """The measurements among these that were made, and those that failed, for each replicate."""
        kinds = {"nfev": self.arrived(ids), "failures": self.where(ids, state=FAILED)}
        return {name: self.tally(rows, lead) for name, rows in kinds.items()}

    def tally(self, ids: np.ndarray, lead: tuple[int, ...]) -> Any:
        return (
            np.bincount(self.get("replicate", ids), minlength=max(lead, default=1)).astype(np.int32).reshape(lead)[()]
        )


def state_of(losses: Any) -> np.ndarray:
    return np.where(np.isnan(losses), np.int8(FAILED), np.int8(DONE))


def ranks(labels: np.ndarray) -> np.ndarray:
    """For each entry, how many before it are equal."""
    order = np.argsort(labels, kind="stable")
    found = np.empty_like(order)
    found[order] = np.arange(len(order)) - np.searchsorted(labels[order], labels[order])
    return found


def _grown(column: np.ndarray, rows: int) -> np.ndarray:
    grown = np.full((rows, *column.shape[1:]), 0 if column.dtype.kind in "iu" else np.nan, column.dtype)
    grown[: len(column)] = column
    return grown
