"""Whether a stored run belongs to the problem at hand. A black box may be mended, but not after its last step."""

from typing import Any

import jax
import numpy as np

from jspsa._core.checks import warn
from jspsa._core.types import Tree
from jspsa._engines.engine import Engine
from jspsa._engines.host.batch import Batch
from jspsa._engines.host.engine import FINAL, HostEngine
from jspsa._measuring.ledger import as_losses
from jspsa._measuring.objective import unwrap
from jspsa._results.status import Status
from jspsa._supervise import identity
from jspsa._supervise.fingerprint import Fingerprint, code_of, fingerprint, unchanged
from jspsa._version import __version__

_WITHIN_NOISE = 5  # standard deviations


class Evidence:
    """What a checkpoint notes of its problem."""

    def __init__(self, engine: Engine, path: str) -> None:
        self._engine, self._path = engine, path
        job, own = engine.job, engine.prepared.functions
        self.notes: dict[str, Any] = {
            "written_by": __version__,
            "jax": jax.__version__,
            "threefry normals": engine.prepared.job.threefry_normals,
            "identity": identity.identify(engine),
            "method": fingerprint(engine.prepared.job.method, own if job.on_host else ()),
            "loss": self._black_box() if job.on_host else identity.loss_constants(job),
        }

    def close(self, x: Tree) -> None:
        """Note what the end of a call shows: the parts of a black box that stay the same, or a JAX loss at `x`."""
        if self._engine.job.on_host:
            self.notes["loss"] = unchanged(self.notes["loss"], self._black_box())
            self.notes["finished"] = bool(np.all(self._engine.look("status")["status"] < Status.RUNNING))
        elif identity.can_probe(self._engine.job):
            self.notes["loss at x"] = self._loss_at(x)

    def check_arguments(self, stored: dict[str, Any]) -> None:
        differing = identity.differences(stored["identity"], self.notes["identity"])
        if differing == ["method"] and stored["written_by"] != __version__:  # this release may have corrected it
            self._doubt("`method` takes other steps than it did")
        elif differing:
            raise self.refusal(f"a different `{'` and `'.join(differing)}`")

    def check_functions(self, stored: dict[str, Any], x: Tree) -> None:
        """Call this once the engine has the stored run, which is at `x`. Format 1 has none of these notes."""
        engine, same_jax = self._engine, stored.get("jax") == jax.__version__
        if "method" in stored and _differ(stored["method"], self.notes["method"], same_jax and _is_current(stored)):
            if not engine.running or engine.prepared.costs.budget is not None:
                raise self.refusal("a different `method`")
            self._doubt("`method` has other settings")
        if isinstance(engine, HostEngine):
            if isinstance(stored.get("loss"), dict) and _differ(stored["loss"], self.notes["loss"], True):
                self._check_black_box(engine)
                # New code may be a repair, but the same code with other data asks another question.
                same_code = code_of(stored["loss"]) == code_of(self.notes["loss"])
                if engine.running and stored.get("finished") and same_code:
                    self._doubt("it was finished, and the black box holds other data now")
        elif (
            "loss at x" in stored
            and identity.can_probe(engine.job)
            and not identity.same(stored["loss at x"], self._loss_at(x))
        ):
            raise self.refusal("a different `loss`")
        elif same_jax and stored["loss"] != self.notes["loss"]:
            if not engine.running and not identity.can_probe(engine.job):
                raise self.refusal("a different `loss`")
            self._doubt("the loss holds other numbers")

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self._path!r} is from another problem: it was made with {reason}. "
            "The file is left as it is. Repeat the call that made it, or give another path."
        )

    def _doubt(self, reason: str) -> None:
        warn(f"The checkpoint {self._path!r} is resumed, but {reason}. For a new problem, give another path.")

    def _check_black_box(self, engine: HostEngine) -> None:
        """A finished run would be returned with no call at all, so one of its last measurements is made again."""
        final = engine.batches.get(FINAL)
        if engine.running or engine.prepared.job.is_told or (final is None and engine.budget.final_evals):
            return
        if final is not None and final.waiting().size:
            return
        with engine.scope():
            losses = (
                np.zeros(0) if final is None else np.asarray(as_losses(final.values, engine.job.landscape.observations))
            )
        known = np.flatnonzero(np.isfinite(losses))
        if final is None or not known.size:
            self._doubt("it is finished, and the black box has changed since")
            return
        again = Batch(np.arange(len(losses)) == known[0], final.keys, final.points, np.full_like(final.values, np.nan))
        engine.caller.measure({FINAL: again}, lambda name, rows: None)
        with engine.scope():
            gap = abs(float(as_losses(again.values[known[0]], engine.job.landscape.observations)) - losses[known[0]])
        if gap <= 1e-9 * abs(losses[known[0]]):
            return
        first_replicate = losses[known[known < len(losses) // (engine.job.replicates or 1)]]
        noise = (
            np.std(first_replicate, ddof=1)
            if len(first_replicate) > 2
            else np.max(engine.look("trend")["trend"].jitter)
        )
        if engine.job.landscape.seeded or not gap <= _WITHIN_NOISE * noise:
            raise self.refusal("a different `loss`")
        self._doubt("it is finished, and the black box has changed since")

    def _black_box(self) -> Fingerprint:
        job = self._engine.prepared.job
        return fingerprint({"loss": unwrap(job.loss), "extras": job.extras, "own": self._engine.prepared.functions})

    def _loss_at(self, x: Tree) -> float:
        first = jax.tree.map(lambda leaf: leaf[0], x) if self._engine.lead else x
        with self._engine.scope():
            return identity.as_numbers(identity.loss_at(self._engine.job, first))


def _is_current(notes: dict[str, Any]) -> bool:
    return bool(notes["written_by"] == __version__)


def _differ(stored: Fingerprint, current: Fingerprint, same_layout: bool) -> bool:
    """Other versions of the libraries may hold their data in other places."""
    return any(current.get(path, None if same_layout else digest) != digest for path, digest in stored.items())
