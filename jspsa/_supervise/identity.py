"""Whether a stored run belongs to the problem at hand. The budget is no part of that, and nothing is paid to find out.

Arguments are compared by their digests. A JAX function is known by a few numbers that it computes, since its text may
change. A black box is known by its fingerprint, and may be mended as long as the run has measurements to make.
"""

import dataclasses
import functools
import hashlib
import inspect
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jspsa._batching.jaxprs import nested
from jspsa._compat.runs import notes_of
from jspsa._core import trees
from jspsa._core.checks import warn
from jspsa._core.packing import unpacked
from jspsa._core.types import Array, Tree
from jspsa._engines.engine import Engine
from jspsa._losses.response import Response, unwrap
from jspsa._measuring import ledger
from jspsa._measuring.recipe import name_of
from jspsa._problem.budget import UNLIMITED
from jspsa._problem.domain import make_space
from jspsa._problem.start import labels_of
from jspsa._problem.traced import compiled_call, trace
from jspsa._problem.traced_job import TracedJob
from jspsa._problem.update import update
from jspsa._results.status import Status
from jspsa._step import run as runs
from jspsa._supervise.fingerprint import Fingerprint, changes, fingerprint, unchanged
from jspsa._version import __version__

_REHEARSED_STEPS = 3
_DISTANCES = (0.1, 1.0, -1.0, 10.0, -10.0)  # from the start, in units of its size
_FUNCTIONS = ("loss", "loss elsewhere", "method")


class Identity:
    """What a checkpoint notes of its problem."""

    def __init__(self, engine: Engine, path: str) -> None:
        self._engine, self._path, job, given = engine, path, engine.job, engine.job.given
        with engine.scope():
            arguments, computed = _arguments(job), _computed(job)
        self.notes: dict[str, Any] = notes_of(given.method) | {
            "written_by": __version__,
            "jax": jax.__version__,
            "method name": name_of(given.method),
            "labels": labels_of(given.x0),
            "outputs": job.response.names,
            "identity": {name: _digest(value) for name, value in arguments.items()} | computed,
            "method": fingerprint(inspect.unwrap(given.method), job.functions if job.on_host else ()),
            "loss": self._black_box() if job.on_host else _constants(job),
        }

    def close(self) -> None:
        """Note what the end of a call shows: the parts of a black box that stay the same, or a JAX loss at `x`."""
        if self._engine.job.on_host:
            self.notes["loss"] = unchanged(self.notes["loss"], self._black_box())
            self.notes["finished"] = bool(np.all(self._engine.look("status")["status"] < Status.RUNNING))
        elif _is_pure(self._engine.job):
            self.notes["loss at x"] = self._loss_at_x()

    def check_arguments(self, stored: dict[str, Any]) -> None:
        unset = dict.fromkeys(("earlier", "covariance", "prior"), _digest(None))  # in files from before they came
        old, new = unset | {"projection": []} | stored["identity"], self.notes["identity"]
        old.setdefault("at_evals", _digest(None))
        differing = [name for name in new if name in old and not _same(old[name], new[name])]
        # The functions were run on the other arguments, so any of those would make them look different too.
        differing = [n for n in differing if n not in _FUNCTIONS] or sorted({n.split()[0] for n in differing})
        if differing == ["method"] and stored["written_by"] != __version__:  # this release may have corrected it
            self._doubt("`method` takes other steps than it did")
        elif differing:
            raise self.refusal(f"a different `{'` and `'.join(differing)}`")

    def check_functions(self, stored: dict[str, Any]) -> None:
        """Call this once the engine has the stored run. Format 1 has none of these notes."""
        engine, job, same_jax = self._engine, self._engine.job, stored.get("jax") == jax.__version__
        same_release = same_jax and stored["written_by"] == __version__
        if changes(stored.get("method", {}), self.notes["method"], same_release) & {"code", "data"}:
            if not engine.running or job.costs.budget is not None:
                raise self.refusal("a different `method`")
            self._doubt("`method` has other settings")
        if job.on_host:
            changed = changes(stored.get("loss", {}), self.notes["loss"], same_release)
            if changed and not job.given.is_told and not engine.running and not engine.has_work():
                if changed != {"Python"}:
                    raise self.refusal("a different `loss`", "`jspsa.Result.load` reads its result. Or repeat")
                self._doubt("it was finished under another Python, so a change in the black box's code is not seen")
            elif changed - {"Python"} == {"data"} and stored.get("finished"):  # new code may be a repair
                self._doubt("it was finished, and the black box holds other data now")
        elif "loss at x" in stored and _is_pure(job) and not _same(stored["loss at x"], self._loss_at_x()):
            raise self.refusal("a different `loss`")
        elif same_jax and stored["loss"] != self.notes["loss"]:
            if not engine.running and not _is_pure(job):
                raise self.refusal("a different `loss`")
            self._doubt("the loss holds other numbers")

    def refusal(self, reason: str, repeat: str = "Repeat") -> ValueError:
        return ValueError(
            f"The checkpoint {self._path!r} is from another problem: it was made with {reason}. "
            f"The file is left as it is. {repeat} the call that made it, or give another path."
        )

    def _doubt(self, reason: str) -> None:
        warn(f"The checkpoint {self._path!r} is resumed, but {reason}. For a new problem, give another path.")

    def _black_box(self) -> Fingerprint:
        job = self._engine.job
        return fingerprint({"loss": unwrap(job.given.loss), "extras": job.given.extras, "own": job.functions})

    def _loss_at_x(self) -> float:
        x = jax.tree.map(lambda leaf: leaf[(0,) * len(self._engine.lead)], self._engine.look("x")["x"])
        with self._engine.scope():
            return _numbers(_loss_at(self._engine.job, x))


def _arguments(job: TracedJob) -> dict[str, Any]:
    given, x = job.given, job.x0.result if job.draws_start else unpacked(job.x0)
    space = make_space(given.domain, given.x0, x, drawn=True, inward=False)  # as every release has noted the bounds
    return job.response.arguments() | {
        "x0": None if job.draws_start else x,
        "key": jax.random.key_data(job.key),
        "replicates": job.replicates,
        "lower": space.box and space.box.lower,
        "upper": space.box and space.box.upper,
        "scale": space.scale,
        "integer": space.integer,
        "log": space.log,
        "maximize": given.maximize,
        "extras": given.extras,
        "earlier": job.earlier,
        "xtol": job.xtol,
        "gtol": job.gtol,
        "target": job.target,
        "record": [*given.recording.sources, *["points"] * job.points],
        "every": job.every if job.sources else None,
        "at_evals": job.at_evals,
        "reduce": given.recording.reduce is not None,
    }


def _computed(job: TracedJob) -> dict[str, Any]:
    first = _first_run(job)
    found: dict[str, Any] = {"x0": _sizes(first.x)} if job.draws_start else {}
    around = () if job.space.projection is None else _DISTANCES
    found["projection"] = [_sizes(job.space.clip(_moved(job, first.x, distance))) for distance in around]
    if job.costs.budget is None:  # the steps of a method that plans depend on its budget
        found["method"] = compiled_call(trace(functools.partial(_rehearse, job), job), job)
    if _is_pure(job):
        found["loss elsewhere"] = [_loss_at(job, _moved(job, first.x, distance)) for distance in _DISTANCES]
    if _is_pure(job) and job.response.points == 1:
        found["loss"] = _loss_at(job, first.x)
    subject = getattr(unwrap(job.given.loss), "subject", "")
    return {name: _numbers(values) for name, values in found.items()} | {"subject": subject}


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, str) or isinstance(new, str) or np.shape(old) != np.shape(new):
        return bool(old == new)
    return np.allclose(old, new, rtol=1e-4, atol=0)  # another machine may round differently


def _numbers(values: Any) -> Any:
    return np.nan_to_num(np.asarray(values, float)).tolist()


def _is_pure(job: TracedJob) -> bool:
    """A loss that calls the host may cost something or answer differently each time, so it is left alone."""
    if job.on_host:
        return False
    jaxpr = job.loss.function.function.code.jaxpr  # type: ignore[attr-defined]
    return not jaxpr.effects and not any("callback" in e.primitive.name for outer in jaxpr.eqns for e in nested(outer))


def _constants(job: TracedJob) -> str:
    """A digest of every number in a JAX loss. It holds within one version of JAX."""
    function = job.loss.function.function  # type: ignore[attr-defined]
    return _digest([sorted(set(function.literals())), function.constants])


@jax.jit
def _loss_at(job: TracedJob, x: Tree) -> Array:
    """One measurement of a JAX loss with a fixed key. A difference is from the start."""
    first = runs.start(job, None)[0]
    points = map(job.space.feasible, (x, first.x)[: job.response.points])
    return job.response.loss(job.loss.function(*points, key=first.seed.key()))


@jax.jit
def _first_run(job: TracedJob) -> runs.Run:
    return runs.start(job, None)[0]._replace(state=None, points=None, marks=None)


@jax.jit
def _sizes(x: Tree) -> Array:
    return jnp.stack([trees.norm(x), trees.norm(jax.tree.map(jnp.sin, x))])


@jax.jit
def _moved(job: TracedJob, x: Tree, distance: Array) -> Tree:
    def step(start: int, leaf: Array) -> Array:
        # Uneven, so that no symmetry of the loss hides a change.
        uneven = (start + jnp.arange(leaf.size).reshape(leaf.shape)) % 7 / 8 + 0.3
        return distance * uneven * jnp.maximum(jnp.abs(leaf), 1)

    return trees.cast_like(job.space.moved(x, trees.map_with_offset(step, job.space.to_method(x))), x)


def _digest(tree: Tree) -> str:
    digest = hashlib.sha256()
    for path, leaf in jax.tree.leaves_with_path(tree):
        digest.update(jax.tree_util.keystr(path, simple=True, separator="/").encode())
        if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        leaf = os.fspath(leaf) if isinstance(leaf, os.PathLike) else leaf
        readable = isinstance(leaf, int | float | complex | str | bytes) or hasattr(leaf, "__array__")
        if readable and getattr(leaf, "is_fully_addressable", True) and (array := np.asarray(leaf)).dtype != object:
            digest.update(f"{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


def _rehearse(whole: TracedJob, job: TracedJob) -> Array:
    """Three numbers that stand for the method: where a few steps on a stand-in loss take it."""
    first = runs.start(job, None)[0]._replace(fun=None, points=None, marks=None)

    def distance(x: Tree) -> Array:
        return trees.norm(job.space._replace(log=None).to_method(trees.add(x, first.x, -1.0)))

    def stand_in(*points: Tree, key: Array) -> Array:
        return jnp.log1p(distance(points[0])) + jax.random.uniform(key, dtype=jnp.float32)

    def evaluate(request: ledger.Request) -> Array:
        values = ledger.evaluate(request._replace(function=stand_in, complete=lambda x: x, response=Response()))
        return jnp.broadcast_to(values.reshape(-1, *(1,) * (len(request.shape) - 1)), request.shape)

    def step(loss: Any, space: Any, x: Tree, state: Any, key: Array, spare: Array, told: None) -> Any:
        extras = {} if job.on_host else whole.given.extras
        objective = dataclasses.replace(job.objective(x), extras=extras, ledger=ledger.Ledger(evaluate, spare))
        return *update(whole.given.method, objective, state, key), []

    on_stand_in = dataclasses.replace(job, update=step)  # type: ignore[arg-type]
    last = lax.fori_loop(0, _REHEARSED_STEPS, lambda _, run: runs.step(on_stand_in, run, UNLIMITED)[0], first)
    watched = last.nit // job.every if job.records("fun") else 0
    return jnp.stack([distance(last.x), last.trend.last, last.nfev + watched])
