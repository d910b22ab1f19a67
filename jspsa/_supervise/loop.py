"""What the host does between chunks of steps: progress, the callback, the time limit, checkpoints and Ctrl-C."""

import dataclasses
import time
from typing import Any

import jax
import numpy as np

from jspsa._core.types import Tree
from jspsa._engines.engine import Engine
from jspsa._results.result import Result
from jspsa._results.status import Status
from jspsa._supervise.checkpoint import Checkpoint
from jspsa._supervise.progress_bar import ProgressBar
from jspsa._supervise.time_limit import TimeLimit

_CHUNK_SECONDS = 0.25  # short enough for Ctrl-C to feel prompt, long enough for a visit to the host to cost nothing
_MOST_CHUNK_SECONDS = 3.0
_COPIED_PER_SECOND = 2e8  # bytes; far below what memory can do, so that a large study does not spend its time copying


@dataclasses.dataclass(frozen=True, kw_only=True)
class Progress:
    """What a callback is told. In a study every field but `elapsed` has a leading axis of replicates.

    Attributes:
        x: The current parameters.
        nit: Steps so far.
        nfev: Measurements so far.
        failures: Those that were not finite.
        measured: The mean of the last step's measurements, which lie around the point that it started from.
        fun: The loss measured at `x` if `record` names "fun", and else None.
        elapsed: Seconds since this call of the driver began to take steps.
    """

    x: Tree
    nit: Any
    nfev: Any
    failures: Any
    measured: Any
    fun: Any
    elapsed: float


def supervise(engine: Engine) -> Result:
    """Run `engine` to its end. An exception leaves with the result so far as its `partial_result`."""
    supervision = engine.job.given.supervision
    checkpoint = None if supervision.checkpoint is None else Checkpoint(supervision.checkpoint, engine)
    if not engine.running and not engine.has_work():  # a finished run is only read
        checkpoint = None
    if checkpoint:
        checkpoint.save()
    try:
        result = None
        try:
            with engine.working():
                clock = TimeLimit(engine)
                result = engine.finish(_take_steps(engine, checkpoint, clock), clock.final_evals())
            return result
        finally:
            if checkpoint:
                checkpoint.close(result)
    except KeyboardInterrupt:
        return engine.finish(Status.INTERRUPTED, 0)
    except Exception as error:
        _attach(error, engine)
        raise


def _attach(error: Exception, engine: Engine) -> None:
    try:
        error.partial_result = engine.finish(Status.INTERRUPTED, 0)  # type: ignore[attr-defined]
    except Exception:  # noqa: BLE001  (nothing may hide the error itself)
        return
    error.add_note(f"jspsa: the result after {engine.tick:,} steps is this exception's `partial_result`.")


def _take_steps(engine: Engine, checkpoint: Checkpoint | None, clock: TimeLimit) -> Status:
    """Advance until the end, and return the status for replicates that could have gone on."""
    supervision, every, chunk = engine.job.given.supervision, engine.job.every, 1
    callback = supervision.callback
    usual_seconds = min(max(_CHUNK_SECONDS, engine.copied_bytes / _COPIED_PER_SECOND), _MOST_CHUNK_SECONDS)
    with ProgressBar(engine, supervision.progress) as bar:
        while engine.running:
            first, before = engine.tick, time.monotonic()
            engine.advance(first + min(chunk, engine.longest_chunk, every - first % every if callback else chunk))
            rate = max(engine.tick - first, 1) / max(time.monotonic() - before, 1e-6)
            spare_seconds = clock.left_for_steps(rate)
            chunk = max(1, int(min(rate * min(usual_seconds, spare_seconds), 64 * chunk, 2**31 - 1 - engine.tick)))
            stop = Status.TIME_LIMIT if spare_seconds <= 0 else Status.BUDGET
            bar.update()
            save = checkpoint is not None and (engine.job.on_host or checkpoint.is_due())
            if engine.spans_processes:
                chunk, save = _least(chunk), not _least(not save)
            if checkpoint and save:
                checkpoint.save()
            if callback and engine.tick > first and engine.tick % every == 0 and _asks_to_stop(engine, clock.elapsed):
                stop = Status.CALLBACK
            if engine.spans_processes:
                stop = Status(-_least(-stop))
            if stop:
                return stop
    return Status.BUDGET


def _asks_to_stop(engine: Engine, elapsed: float) -> bool:
    integer = engine.job.space.integer
    seen = engine.look("x", "nit", "nfev", "failures", "trend", "fun")
    x = seen.pop("x")
    if integer is not None:
        x = jax.tree.map(lambda leaf, whole: np.where(whole, np.round(leaf), leaf), x, integer)
    progress = Progress(x=engine.job.complete(x), measured=seen.pop("trend").last, elapsed=elapsed, **seen)
    try:
        return bool(engine.job.given.supervision.callback(progress))  # type: ignore[misc]
    except StopIteration:
        return True


def _least(value: int) -> int:
    """The least over the processes. Each has its own clock and callback, but all must make the same calls."""
    from jax.experimental import multihost_utils

    return int(multihost_utils.process_allgather(np.int32(value)).min())
