"""From a checkpoint of format 1 to what format 2 holds."""

from typing import Any

import jax
import numpy as np

from jspsa._compat.auto_1 import AutoState
from jspsa._compat.states import as_released, upgraded
from jspsa._core import trees
from jspsa._core.types import Tree
from jspsa._engines.engine import Engine
from jspsa._engines.host.batch import Batch
from jspsa._engines.host.engine import EARLIER, FINAL
from jspsa._measuring.ledger import Ledger
from jspsa._measuring.method import step_seed
from jspsa._problem.update import Probes, storable
from jspsa._results.encoding import rebuild
from jspsa._results.status import Status
from jspsa._step.run import Run


def migrated(notes: dict[str, Any], stored: Tree, engine: Engine, complaint: str) -> dict[str, Any]:
    """Format 1 has the values of a black box's batches, but not their points, and does not say if they are out."""
    fresh = engine.snapshot().run
    run = stored["run"] | {"reports": fresh.reports, "points": None}
    batches = {name: _batch(np.ravel(values)) for name, values in stored["told"].items() if values.size}
    state = as_released(fresh.state)
    if found := [node for node in jax.tree.leaves(state, _is_released) if _is_released(node)]:
        old = rebuild(run, fresh._replace(state=state), complaint)
        if jax.tree.map(np.shape, (old.x, old.state)) != jax.tree.map(np.shape, (fresh.x, state)):
            raise ValueError(complaint)
        with engine.scope():
            run = run | {"state": _upgraded(old, engine)}
            batches = {name: batch for name, batch in batches.items() if name == FINAL}
            if "0" in stored["told"] and len(found) == 1:
                batches[EARLIER + "0"] = _released_batch(old, stored["told"]["0"], notes["planned"], engine)._asdict()
    return {"run": run, "limits": None, "batches": batches, "history": stored["history"], "points": {}, "asked": True}


def _batch(values: np.ndarray) -> dict[str, Any]:
    return {"wanted": np.ones(len(values), bool), "keys": None, "points": (), "values": values}


def _is_released(node: Any) -> bool:
    return isinstance(node, AutoState)


def _upgraded(old: Run, engine: Engine) -> Any:
    def one(run: Run) -> Any:
        return storable(upgraded(run.state, engine.job.init(engine.job.space, run.x)))

    return jax.device_get(jax.jit(jax.vmap(one) if engine.lead else one)(old))


def _released_batch(old: Run, values: np.ndarray, max_evals: int, engine: Engine) -> Batch:
    """The points that the default method had asked for, which today's would not."""

    def one(run: Run, values: Any) -> Probes:
        state = next(filter(_is_released, jax.tree.leaves(run.state, _is_released)))
        objective, seed = (
            engine.job.landscape.objective(run.x, Ledger()),
            step_seed(run.seed.key(), "auto", state.count),
        )
        first, second = state.next_points(objective.space.to_method(run.x), objective, seed, max_evals)
        request = objective.request(None, (lambda index: trees.select(index == 0, first, second),), 2, seed)
        return Probes.of(request._replace(when=run.status == Status.RUNNING.code), values)

    probes = jax.jit(jax.vmap(one) if engine.lead else one)(old, values.reshape(*engine.lead, 2))
    return Batch.of(jax.device_get(probes), np.array(values, float).reshape(*engine.lead, 2))
