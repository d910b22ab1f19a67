"""The fields of a result from a file. For a checkpoint they are found in NumPy, so that nothing is compiled."""

import hashlib
from typing import Any

import jax
import numpy as np

from jspsa._compat import tables
from jspsa._core.checks import warn
from jspsa._core.types import PathLike
from jspsa._measuring.archive import DONE
from jspsa._results.status import Status
from jspsa._storage.file import File, Record
from jspsa._storage.table import FINAL, Table, Use

_NO_MASK = hashlib.sha256().hexdigest()


def read_result(path: PathLike) -> Record:
    file = File(path, "result")
    records = file.read("checkpoint")
    if file.kind == "result":
        return records[0]
    notes, stored = tables.merged(file.version, records)
    table, history, lead = stored["table"], stored["history"], stored["run"]["nit"].shape
    if "integer" not in stored and notes["identity"]["integer"] != _NO_MASK:
        warn("A checkpoint of this format does not say which parameters are whole numbers, so `x` is not rounded.")
    fields = records[-1].tree.get("result") if isinstance(records[-1].tree, dict) else None
    fields = jax.tree.map(lambda leaf: leaf[()], fields or _so_far(stored, table, lead))
    points = table.points(table.made(), lead[0] if lead else None) if table else stored["points"] or None
    history = fields.get("history") or history
    reduced = bool(lead and history and history["nit"].ndim == 1)
    notes = notes | {"reduced": reduced, "method": notes.get("method name")}
    return Record(notes, fields | {"history": history, "points": points})


def _so_far(stored: dict[str, Any], table: Table | None, lead: tuple[int, ...]) -> dict[str, Any]:
    run, unknown = stored["run"], np.full(lead, np.nan)
    fields = {name: run[name] for name in ("x", "nit", "nfev", "failures", "status")}
    fields |= dict.fromkeys(("fun_evals", "diagnosis"), 0 * run["nit"]) | {"fun": unknown, "fun_stderr": unknown}
    if stored.get("integer") is not None:
        fields["x"] = jax.tree.map(lambda x, whole: np.where(whole, np.round(x), x), run["x"], stored["integer"])
    if table is None:
        return fields
    fields |= {name: run[name] + count for name, count in table.counts(table.open, lead).items()}
    final = table.where(table.open, batch=FINAL, use=Use.OPEN)
    if not len(final) or len(table.arrived(final)) < len(final):
        status = np.where((run["status"] < Status.RUNNING) & bool(len(final)), Status.RUNNING.code, run["status"])
        return fields | {"status": status}
    if "output" in table.outcomes(final):  # the `fun` of a fit needs its data
        return fields
    good = table.where(final, state=DONE)
    values, replicate, n = table.get("value", good), table.get("replicate", good), np.ravel(table.tally(good, lead))
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.bincount(replicate, values, len(n)) / n
        error = np.sqrt(np.bincount(replicate, (values - mean[replicate]) ** 2, len(n)) / (n * (n - 1.0)))
    return fields | {"fun": mean.reshape(lead), "fun_stderr": error.reshape(lead), "fun_evals": n.reshape(lead)}
