"""The records of a checkpoint as one. Each is a snapshot with what has changed, or some rows that have come back."""

from typing import Any

import jax
import numpy as np

from jspsa._core.types import Tree
from jspsa._storage.file import Record
from jspsa._storage.table import Table

TOLD = {"told": True}  # the notes of the second kind


def merged(records: list[Record]) -> Record:
    """The latest notes and the latest snapshot, with the rows of all. Its "table" is a `Table`."""
    table = records[0].tree["table"] and Table(records[0].tree["table"])
    for notes, tree in records[1:] if table else ():
        table.write(tree if notes == TOLD else tree["table"])
    return Record(latest_notes(records), joined([r.tree for r in records if r.notes != TOLD]) | {"table": table})


def latest_notes(records: list[Record]) -> dict[str, Any]:
    return next(record.notes for record in reversed(records) if "identity" in record.notes)


def joined(snapshots: list[dict[str, Any]]) -> dict[str, Any]:
    """The last, with the history and the points of all."""

    def rows(name: str) -> Tree:
        axis = np.ndim(snapshots[0][name].get("nit")) - 1
        return jax.tree.map(lambda *parts: np.concatenate(parts, axis), *(snapshot[name] for snapshot in snapshots))

    return snapshots[-1] | {"history": rows("history"), "points": rows("points")}
