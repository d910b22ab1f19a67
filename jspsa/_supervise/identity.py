"""What makes a problem the same problem, so that a checkpoint is never carried on in another. The budget does not."""

import dataclasses
import functools
import hashlib
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jspsa._batching.jaxprs import nested
from jspsa._core import trees
from jspsa._core.types import Array, Tree
from jspsa._engines.engine import Engine
from jspsa._measuring import ledger
from jspsa._measuring.objective import unwrap
from jspsa._problem.budget import UNLIMITED
from jspsa._problem.prepare import Prepared
from jspsa._problem.traced import compiled_call, trace
from jspsa._problem.traced_job import TracedJob
from jspsa._step import run as runs

_REHEARSED_STEPS = 3
_DISTANCES = (0.1, 1.0, -1.0, 10.0, -10.0)  # from the start, in units of its size
FUNCTIONS = ("loss", "loss elsewhere", "method")


def identify(engine: Engine) -> dict[str, Any]:
    """A digest of each argument. A function is known by a few numbers that it computes, since its text may change."""
    job, given = engine.job, engine.prepared.job
    space, observations = job.space, job.landscape.observations
    exact = {
        "x0": job.x0,
        "key": jax.random.key_data(job.key),
        "replicates": job.replicates,
        "lower": space.box and space.box.lower,
        "upper": space.box and space.box.upper,
        "scale": space.scale,
        "integer": space.integer,
        "log": space.log,
        "maximize": given.maximize,
        "difference": job.landscape.is_difference,
        "data": observations and observations.data,
        "sigma": observations.sigma if observations and observations.has_sigma else None,
        "extras": given.extras,
        "xtol": job.xtol,
        "gtol": job.gtol,
        "target": job.target,
        "record": [*given.recording.sources, *["points"] * job.points],
        "every": job.every if job.record else None,
        "reduce": given.recording.reduce is not None,
    }
    with engine.scope():
        first = _first_run(job)
        computed = {"x0": _sizes(first.x)} if job.draws_start else {}
        if engine.prepared.costs.budget is None:  # the steps of a method that plans depend on its budget
            computed["method"] = compiled_call(trace(functools.partial(_rehearse, engine.prepared), job), job)
        if can_probe(job):
            computed["loss elsewhere"] = [loss_at(job, _moved(job, first.x, distance)) for distance in _DISTANCES]
        if can_probe(job) and not job.landscape.is_difference:
            computed["loss"] = loss_at(job, first.x)
        numbers = {name: as_numbers(values) for name, values in computed.items()}
    numbers["subject"] = getattr(unwrap(given.loss), "subject", "")
    return numbers | {name: _digest(value) for name, value in exact.items() if name not in numbers}


def differences(stored: dict[str, Any], current: dict[str, Any]) -> list[str]:
    differing = [name for name in current if name in stored and not same(stored[name], current[name])]
    # The functions were run on the other arguments, so any of those would make them look different too.
    return [name for name in differing if name not in FUNCTIONS] or sorted({name.split()[0] for name in differing})


def same(old: Any, new: Any) -> bool:
    if isinstance(old, str) or isinstance(new, str):
        return bool(old == new)
    return np.allclose(old, new, rtol=1e-4, atol=0)  # another machine may round differently


def as_numbers(values: Any) -> Any:
    return np.nan_to_num(np.asarray(values, float)).tolist()


def can_probe(job: TracedJob) -> bool:
    """A loss that calls the host may cost something or answer differently each time, so it is left alone."""
    if job.landscape.function is None:
        return False
    jaxpr = job.landscape.function.code.jaxpr
    return not jaxpr.effects and not any("callback" in e.primitive.name for outer in jaxpr.eqns for e in nested(outer))


def loss_constants(job: TracedJob) -> str:
    """A digest of every number in a JAX loss. It holds within one version of JAX."""
    function: Any = job.landscape.function
    return _digest([sorted(set(function.literals())), function.constants])


@jax.jit
def loss_at(job: TracedJob, x: Tree) -> Array:
    """One measurement of a JAX loss with a fixed key. A difference is from the start."""
    first, landscape = runs.start(job, None)[0], job.landscape
    points = tuple(map(job.space.feasible, (x, first.x) if landscape.is_difference else (x,)))
    value = landscape.function(points, first.seed.key(), landscape.extras)  # type: ignore[misc]
    return ledger.as_losses(value, landscape.observations)


@jax.jit
def _first_run(job: TracedJob) -> runs.Run:
    return runs.start(job, None)[0]._replace(state=None, points=None)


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


def _rehearse(prepared: Prepared, job: TracedJob) -> Array:
    """Three numbers that stand for the method: where a few steps on a stand-in loss take it."""
    first = runs.start(job, None)[0]._replace(fun=None, points=None)

    def distance(x: Tree) -> Array:
        return trees.norm(job.space._replace(log=None).to_method(trees.add(x, first.x, -1.0)))

    def stand_in(*points: Tree, key: Array) -> Array:
        return jnp.log1p(distance(points[0])) + jax.random.uniform(key, dtype=jnp.float32)

    def evaluate(request: ledger.Request) -> Array:
        values = ledger.evaluate(request._replace(function=stand_in, complete=lambda x: x, observations=None))
        return jnp.broadcast_to(values.reshape(-1, *(1,) * (len(request.shape) - 1)), request.shape)

    def update(*arguments: Any) -> Any:
        return *prepared.update(evaluate, *arguments[:-1])[:3], []

    on_stand_in = dataclasses.replace(job, update=update)  # type: ignore[arg-type]
    last = lax.fori_loop(0, _REHEARSED_STEPS, lambda _, run: runs.step(on_stand_in, run, UNLIMITED)[0], first)
    watched = last.nit // job.every if job.records("fun") else 0
    return jnp.stack([distance(last.x), last.trend.last, last.nfev + watched])
