"""Saving a run as it goes, and resuming it. Each record of the file holds what has changed since the last."""

import os
import time
from typing import Any

import jax
import numpy as np

from jspsa._compat import format_1
from jspsa._core.types import PathLike, Tree
from jspsa._engines.engine import Engine, Snapshot
from jspsa._engines.host.batch import Batch
from jspsa._problem.job import Job
from jspsa._results.encoding import rebuild
from jspsa._results.storage import File, Record
from jspsa._supervise.evidence import Evidence

_LEAST_INTERVAL_SECONDS = 1.0
_WORK_PER_SAVE = 20  # so that saving a compiled run takes no more than a twentieth of the time


class Checkpoint:
    """The file of one run. Opening it resumes `engine`, or shows before any work that the file can be written."""

    def __init__(self, path: PathLike, engine: Engine, *, resume: bool = True) -> None:
        self._file, self._engine = File(path, "checkpoint"), engine
        self._evidence = Evidence(engine, self._file.path)
        if resume and os.path.exists(path):
            self._resume()
        self._saved_notes: dict[str, Any] = {}
        self._saved_batches: dict[str, Batch] = {}
        self._saved_rows, self._due = (len(engine.history), len(engine.points)), 0.0

    def open(self) -> "Checkpoint":
        """Save now, and from now on each value of a black box as it arrives."""
        self.save()
        self._engine.on_values = self._save_values
        return self

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def close(self) -> None:
        snapshot = self._engine.snapshot()
        self._evidence.close(snapshot.run.x)
        self._write(snapshot)

    def save(self, *, sync: bool = True) -> None:
        began, engine, notes = time.monotonic(), self._engine, self._evidence.notes
        snapshot = engine.snapshot(*self._saved_rows)
        if not self._append(Record({} if notes == self._saved_notes else notes, snapshot), sync):
            self._write(snapshot._replace(history=engine.history.since(), points=engine.points.since()))
        self._saved_notes, self._saved_batches = dict(notes), snapshot.batches
        self._saved_rows, now = (len(engine.history), len(engine.points)), time.monotonic()
        if sync:
            self._due = now + max(_LEAST_INTERVAL_SECONDS, 0 if engine.job.on_host else _WORK_PER_SAVE * (now - began))

    def _save_values(self, name: str, rows: Any) -> None:
        values, saved, sync = self._engine.batches[name].values, self._saved_batches.get(name), self.is_due()  # type: ignore[attr-defined]
        if sync or saved is None or saved.values is not values:
            self.save(sync=sync)
        elif not self._append(Record({"batch": name}, (rows, values[rows])), sync):
            self.save()

    @property
    def _writes(self) -> bool:
        return not self._engine.spans_processes or jax.process_index() == 0

    def _append(self, record: Record, sync: bool) -> bool:
        return not self._writes or self._file.append(record, sync=sync)

    def _write(self, snapshot: Snapshot) -> None:
        if self._writes:
            self._file.write(Record(self._evidence.notes, snapshot))

    def _resume(self) -> None:
        engine, evidence, records = self._engine, self._evidence, self._file.read()
        notes = _latest_notes(records)
        evidence.check_arguments(notes)
        fresh, complaint = engine.snapshot(), str(evidence.refusal("another method, or at another precision"))
        stored = (
            format_1.migrated(*records[0], engine, complaint) if self._file.version == 1 else _merged(records, engine)
        )

        run = rebuild(stored["run"], fresh.run, complaint)
        if _layout(run) != _layout(fresh.run):
            raise ValueError(complaint)
        history, points = rebuild((stored["history"], stored["points"]), (fresh.history, fresh.points), complaint)
        if _layout(history, engine.history.axis + 1) != _layout(fresh.history, engine.history.axis + 1):
            raise evidence.refusal("a different `record` or `reduce`")

        def batch(fields: dict[str, Any]) -> Batch:
            return Batch(**fields)._replace(points=tuple(rebuild(x, run.x, complaint) for x in fields["points"]))

        batches = {name: batch(fields) for name, fields in stored["batches"].items()}
        engine.restore(Snapshot(run, stored["limits"], batches, history, points, stored["asked"]))
        evidence.check_functions(notes, run.x)


def stored_notes(path: PathLike | None) -> dict[str, Any]:
    """What a checkpoint notes of its problem, or nothing if there is no such file."""
    return _latest_notes(File(path, "checkpoint").read()) if path is not None and os.path.exists(path) else {}


def as_begun(job: Job) -> Job:
    """`job`, with the random numbers that the run in its checkpoint began with. Format 1 has no note of them."""
    notes = stored_notes(job.supervision.checkpoint)
    job.threefry_normals = bool(notes and notes.get("threefry normals", True))
    return job


def _latest_notes(records: list[Record]) -> dict[str, Any]:
    return next(record.notes for record in reversed(records) if "identity" in record.notes)


def _merged(records: list[Record], engine: Engine) -> dict[str, Any]:
    """The latest snapshot, with the values that came after it and the rows of all."""
    snapshots: list[dict[str, Any]] = []
    for notes, tree in records:
        if "batch" in notes:
            snapshots[-1]["batches"][notes["batch"]]["values"][tree[0]] = tree[1]
        else:
            snapshots.append(tree)

    def joined(name: str, axis: int) -> Tree:
        return jax.tree.map(lambda *parts: np.concatenate(parts, axis), *(snapshot[name] for snapshot in snapshots))

    return snapshots[-1] | {
        "history": joined("history", engine.history.axis),
        "points": joined("points", engine.points.axis),
    }


def _layout(tree: Any, first_axis: int = 0) -> list[tuple[Any, ...]]:
    return [(leaf.shape[first_axis:], leaf.dtype) for leaf in jax.tree.leaves(tree)]
