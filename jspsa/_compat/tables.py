"""Checkpoints of formats 1 and 2 as today's. They held batches by name, with NaN for untold and infinity for failed."""

from typing import Any

import jax
import numpy as np

from jspsa._core.keys import integer_seeds
from jspsa._core.types import Tree
from jspsa._losses.response import Response, finite_or_nan
from jspsa._measuring.archive import OUT
from jspsa._storage import journal
from jspsa._storage.file import VERSION, Record
from jspsa._storage.table import FINAL, Table, Use, state_of

UNKNOWN = -1  # the seed of a row whose key and point were not stored


def merged(version: int, records: list[Record], blank: Tree = None, response: Response | None = None) -> Record:
    """`journal.merged` for any format. A run that resumes gives the `blank` rows of its table, and its `response`."""
    if version == VERSION:
        return journal.merged(records)
    stored = _format_1(records[0].tree) if version == 1 else _format_2(records)
    batches, table = stored.pop("batches"), None
    if blank or batches:
        table = Table.of(stored["points"]) if stored["points"] else Table(blank) if blank else None
        for name, batch in sorted(batches.items(), key=lambda item: not item[0].startswith("earlier")):
            if stored["asked"] or not np.isnan(batch["values"]).all():  # otherwise nobody had begun on it
                rows = rows_of(name, batch, stored["run"], response)
                table = table or Table(jax.tree.map(lambda column: column[:0], rows | {"id": rows["nit"]}))
                table.add(rows)
    return Record(journal.latest_notes(records), stored | {"table": table})


def _format_1(stored: dict[str, Any]) -> dict[str, Any]:
    """It has a black box's values, but not their points, and does not say which others are out."""
    told = {name: np.ravel(values) for name, values in stored["told"].items()}
    batches = {name: {"wanted": ~np.isnan(v), "keys": None, "values": v} for name, v in told.items()}
    return stored | {"limits": None, "batches": batches, "points": {}, "asked": False}


def _format_2(records: list[Record]) -> dict[str, Any]:
    snapshots: list[dict[str, Any]] = []
    for notes, tree in records:
        if "batch" in notes:
            snapshots[-1]["batches"][notes["batch"]]["values"][tree[0]] = tree[1]
        else:
            snapshots.append(tree)
    return journal.joined(snapshots)


def rows_of(name: str, batch: dict[str, Any], run: dict[str, Any], response: Response | None) -> dict[str, Tree]:
    chosen, nit, index = np.flatnonzero(batch["wanted"]), np.ravel(run["nit"]), name.removeprefix("earlier ")
    replicate, place = np.divmod(chosen, len(batch["wanted"]) // len(nit))
    values, each = batch["values"][chosen], np.ones(len(chosen), np.int32)
    if values.ndim == 1 or response:
        columns = (Response() if values.ndim == 1 else response).columns(values)  # type: ignore[union-attr]
        state = state_of(columns["value"])
    else:  # the misfit needs the data
        columns = {"value": np.nan * each, "output": finite_or_nan(values)}
        state = state_of(np.fmax.reduce(columns["output"], axis=1))
    rows = columns | {"state": np.where(np.isnan(values if values.ndim == 1 else values[:, 0]), OUT, state)}
    rows |= {"replicate": replicate, "place": place, "nit": nit[replicate]}
    rows |= {"batch": each * (FINAL if index == "final" else int(index)), "use": each * (index != name and Use.STRAY)}
    if batch["keys"] is not None:
        keys, points = jax.tree.map(lambda column: column[chosen], (batch["keys"], batch["points"]))
        return rows | {"key": keys, "seed": integer_seeds(keys)} | dict(zip("xy", points, strict=False))
    x = jax.tree.map(lambda leaf: (leaf if np.ndim(run["nit"]) else leaf[None])[replicate], run["x"])
    x = x if index == "final" else jax.tree.map(lambda leaf: np.nan * leaf, x)
    return rows | {"key": np.zeros((len(chosen), 2), np.uint32), "seed": each * UNKNOWN, "x": x}
