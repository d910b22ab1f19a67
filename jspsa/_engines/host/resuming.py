"""What becomes of the open rows of a table when a run is resumed, perhaps with another budget or by another release."""

from typing import Any

import jax
import numpy as np

from jspsa._engines.engine import Snapshot
from jspsa._engines.host import archiving
from jspsa._measuring.archive import OUT
from jspsa._results.status import Status
from jspsa._step.run import Run
from jspsa._storage.table import FINAL, Use


def go_on(engine: Any, run: Run, snapshot: Snapshot) -> None:
    """Begin a `HostEngine` at `run`. Points that `AskTell` has handed out stay out, wanted or not."""
    table, remembered = engine.table, engine.job.costs.remembered
    if remembered is not None:
        run = archiving.recalled(engine.stepper, engine.job, table, run)
    _leave_final(engine, run, snapshot)
    ids = table.where(table.open, use=Use.OPEN)
    ids = ids[~np.isin(table.get("batch", ids), [FINAL, FINAL if remembered is None else remembered])]
    if len(ids) and not _are_wanted(engine, ids):
        table.write({"id": ids, "use": Use.STRAY})
        engine.begin(engine.stepper.run)
    if not engine.job.given.is_told:  # a call that was under way has died with its process
        table.write({"id": table.where(table.open, use=Use.STRAY, state=OUT), "use": Use.DROPPED})


def _leave_final(engine: Any, run: Run, snapshot: Snapshot) -> None:
    """A replicate that goes on leaves the point where it measured `fun`.

    A budget that was used up is then carried on as if the run had never stopped. Otherwise those measurements count.
    """
    table, job = engine.table, engine.job
    final = table.where(table.open, batch=FINAL, use=Use.OPEN)
    owed = final if job.given.is_told else table.arrived(final)
    cut_short = (snapshot.run.status == Status.RUNNING) & bool(engine.budget.max_evals and snapshot.limits)
    counts = (
        cut_short
        | job.points
        | (job.archive is not None)
        | (table.tally(table.where(owed, state=OUT), engine.lead) > 0)
    )
    engine.begin(run, counts * table.tally(owed, engine.lead))

    left = final[engine.stepper.count("status")[table.get("replicate", final)] == Status.RUNNING]
    if job.costs.remembered is not None:  # the method learns from them too
        table.write({"id": np.setdiff1d(left, owed), "use": Use.DROPPED})
        table.write({"id": np.intersect1d(left, owed), "batch": job.costs.remembered})
    else:
        table.write(
            {"id": left, "use": np.where(np.ravel(counts)[table.get("replicate", left)], Use.STRAY, Use.DROPPED)}
        )


def _are_wanted(engine: Any, ids: np.ndarray) -> bool:
    """Whether the next step asks for these very measurements. Another machine may round their points differently."""
    table, sizes = engine.table, engine.stepper.program.sizes
    indices, places = table.get("batch", ids), table.get("place", ids)
    if indices.max() >= len(sizes) or np.any(places >= np.take(sizes, indices)):
        return False

    def same(own: np.ndarray, others: np.ndarray) -> bool:
        tolerance = 16 * float(jax.numpy.finfo(own.dtype).eps) if own.dtype.kind not in "ub" else 0
        own, others = own.astype(float), others.astype(float)
        size = np.nan_to_num(np.abs(own)).max(axis=0, initial=0)  # a point near zero has the rounding of its neighbours
        return bool(np.isclose(own, others, rtol=0, atol=tolerance * size, equal_nan=True).all())

    engine.fill_answers()
    for index, batch in enumerate(engine.stepper.batches(range(len(sizes)), anew=True)):
        rows = ids[indices == index]
        chosen = (table.get("replicate", rows),) * len(engine.lead) + (table.get("place", rows),)
        stored = jax.tree.leaves([table.get(name, rows) for name in ("key", "x", "y")[: 1 + len(batch.points)]])
        asked = (leaf[chosen] for leaf in jax.tree.leaves((batch.keys, batch.points)))
        if not (batch.wanted[chosen].all() and all(map(same, stored, asked))):
            return False
    return True
