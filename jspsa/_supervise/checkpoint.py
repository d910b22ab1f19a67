"""Saving a run as it goes, and resuming it. Each record of the file holds what has changed since the last."""

import contextlib
import os
import time
from collections.abc import Iterator
from typing import Any

import jax

from jspsa._compat import runs as released
from jspsa._compat import states, tables
from jspsa._core.types import PathLike, Tree
from jspsa._engines.engine import Engine, Snapshot
from jspsa._engines.host.engine import HostEngine
from jspsa._measuring.archive import Archive, map_archive
from jspsa._problem.update import storable
from jspsa._results.result import Result, arrays_of
from jspsa._step.run import Run
from jspsa._storage import journal
from jspsa._storage.encoding import as_stored, rebuild
from jspsa._storage.file import VERSION, File, Record
from jspsa._storage.table import Table
from jspsa._supervise.identity import Identity

_LEAST_INTERVAL_SECONDS = 1.0
_WORK_PER_SAVE = 20  # so that saving a compiled run takes no more than a twentieth of the time


class Checkpoint:
    """The file of one run. Opening it resumes `engine`, or shows before any work that the file can be written."""

    def __init__(self, path: PathLike, engine: Engine) -> None:
        self._file, self._engine = File(path, "checkpoint"), engine
        self._identity = Identity(engine, self._file.path)
        self._notes: dict[str, Any] = {}  # these, the rows and the version are as the file has them
        self._rows, self._version = (0, 0), engine.version
        self._due, self.may_be_out = 0.0, False  # format 1 does not say whether the next points were asked for
        if isinstance(engine, HostEngine):
            engine.caller.on_told = self.told
        with contextlib.nullcontext() if engine.spans_processes else self._file.locked():  # each waits for the others
            self._resume() if os.path.exists(path) else self.save()

    @contextlib.contextmanager
    def current(self) -> Iterator[None]:
        """Catch up with what others have written, and keep them waiting."""
        with self._file.locked():
            if self._file.is_stale:
                self._resume()
            yield

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, *, sync: bool = True) -> None:
        began, engine, notes = time.monotonic(), self._engine, self._identity.notes
        record = Record({} if notes == self._notes else notes, _tree(engine, engine.snapshot(*self._rows)))
        self._saved() if self._append(record, sync) else self._write()
        if sync:
            now = time.monotonic()
            self._due = now + max(_LEAST_INTERVAL_SECONDS, 0 if engine.job.on_host else _WORK_PER_SAVE * (now - began))

    def save_changes(self, *, sync: bool = True) -> None:
        if self._version != self._engine.version:
            self.save(sync=sync)

    def told(self, rows: dict[str, Tree], *, sync: bool = False) -> None:
        """Save rows of the table that have come back."""
        if sync := sync or self.is_due():
            self._due = time.monotonic() + _LEAST_INTERVAL_SECONDS
        if self._response is not self._engine.job.response:  # the earlier records have other shapes
            self._write()
        self.save_changes(sync=False)
        if not self._append(Record(journal.TOLD, rows), sync):
            self._write()
            self._append(Record(journal.TOLD, rows), sync)

    def close(self, result: Result | None) -> None:
        self._identity.close()
        self._write(result)

    def _append(self, record: Record, sync: bool) -> bool:
        # Only one of several processes could tell that the file must be written anew, and all must take the snapshot.
        return not self._engine.spans_processes and self._file.append(record, sync=sync)

    def _write(self, result: Result | None = None) -> None:
        tree = _tree(self._engine, self._engine.snapshot())
        if _writes(self._engine):
            if result is not None and not self._engine.spans_processes:
                history = None if self._engine.job.at_evals is None else result.history  # others are in the snapshot
                tree["result"] = arrays_of(result) | {"history": history, "points": None}
            self._file.write(Record(self._identity.notes | {"cause": result and result.cause}, tree))
        self._saved()

    def _saved(self) -> None:
        self._notes, self._rows = dict(self._identity.notes), self._engine.saved_up_to
        self._version, self._response = self._engine.version, self._engine.job.response

    def _resume(self) -> None:
        engine, records, fresh = self._engine, self._file.read(), self._engine.snapshot(*self._engine.saved_up_to)
        self._identity.check_arguments(journal.latest_notes(records))
        blank = fresh.table and jax.tree.map(lambda column: column[:0], as_stored(fresh.table))
        notes, stored = tables.merged(version := self._file.version, records, blank, engine.job.response)
        complaint = str(self._identity.refusal("another method, or at another precision"))

        like = fresh.run._replace(state=states.as_version(fresh.run.state, states.versions_in(version, notes)))
        old = rebuild(released.with_new_fields(stored["run"], fresh.run), like, complaint)
        if _layout(map_archive(_widths, old)) != _layout(map_archive(_widths, like)):
            raise ValueError(complaint)
        run = _upgraded(engine, old) if states.is_outdated(old.state) else old
        history = rebuild(stored["history"], fresh.history, complaint)
        if _layout(history, engine.history.axis + 1) != _layout(fresh.history, engine.history.axis + 1):
            raise self._identity.refusal("a different `record` or `reduce`")

        if fresh.table is None:
            engine.restore(Snapshot(run, stored["limits"], history, rebuild(stored["points"], fresh.points, complaint)))
        else:
            table = Table(rebuild(stored["table"] and stored["table"].since(), fresh.table, complaint))
            if version == 1:
                released.with_first_auto(engine, old, stored, notes["planned"], table)
            if version < VERSION:
                released.with_points(engine, run, table)
            engine.restore(Snapshot(run, stored["limits"], history, {}, table.since()))
        self._identity.check_functions(notes)
        self._saved()
        if fresh.table is not None:  # resuming may have closed rows that the file has as open
            self._rows = self._rows[0], table.first_open
        self._notes, self.may_be_out = {}, version == 1


def save_copy(path: PathLike, engine: HostEngine) -> None:
    """Write a whole checkpoint, unless that would replace values of this same run that `engine` does not have."""
    file, identity = File(path, "checkpoint"), Identity(engine, str(path))
    with file.locked():
        try:
            notes, stored = tables.merged(*_read(file))
            identity.check_arguments(notes)
        except (OSError, ValueError):  # there is no file of this run
            stored = {"table": None}
        if file.version == VERSION and stored["table"] and not stored["table"].is_within(engine.table):
            raise ValueError(
                f"The checkpoint {file.path!r} holds values of this run that this `AskTell` has not been told, and is "
                "left as it is. Open it with `checkpoint=`, or give another path."
            )
        file.write(Record(identity.notes, _tree(engine, engine.snapshot())))


def stored_notes(path: PathLike | None) -> dict[str, Any]:
    """What a checkpoint notes of its problem, or nothing if there is no such file."""
    return journal.latest_notes(File(path, "checkpoint").read()) if path is not None and os.path.exists(path) else {}


def _read(file: File) -> tuple[int, list[Record]]:
    records = file.read()
    return file.version, records


def _writes(engine: Engine) -> bool:
    return not engine.spans_processes or jax.process_index() == 0


def _tree(engine: Engine, snapshot: Snapshot) -> dict[str, Any]:
    return snapshot._asdict() | {"integer": engine.job.space.integer}


def _upgraded(engine: Engine, old: Run) -> Run:
    def one(run: Run) -> Any:
        return storable(states.upgraded(run.state, engine.job.first_state(run.x), run.nfev))

    with engine.scope():
        return old._replace(state=jax.device_get(jax.jit(jax.vmap(one) if engine.lead else one)(old)))


def _widths(archive: Archive) -> Tree:
    """Its room follows the budget."""
    return archive.points[..., :0, :], archive.values[..., :0, :]


def _layout(tree: Any, first_axis: int = 0) -> list[tuple[Any, ...]]:
    return [(leaf.shape[first_axis:], leaf.dtype) for leaf in jax.tree.leaves(tree)]
