"""What a run that began in format 1 or 2 needs in order to go on, besides its table."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jspsa._compat import states, tables
from jspsa._compat.auto_1 import AutoState
from jspsa._core import trees
from jspsa._core.keys import Seed, integer_seeds
from jspsa._core.types import Array, Method, Tree
from jspsa._engines.engine import Engine
from jspsa._measuring.method import step_seed
from jspsa._measuring.objective import Objective
from jspsa._problem.update import Measurements
from jspsa._results.status import Status
from jspsa._step.run import Run
from jspsa._storage.encoding import as_stored
from jspsa._storage.table import FINAL, Table, Use


class _ThreefrySeed(Seed):
    def normals(self, size: int, row: Any = 0) -> Array:
        return self.draw(jax.random.normal, jnp.zeros(size, jnp.float32), row)


class _ThreefryObjective(Objective):
    seed_type = _ThreefrySeed


class _Wrapper(optax.GradientTransformationExtraArgs):
    __wrapped__: Method

    def __reduce__(self) -> tuple[Any, ...]:
        return as_begun, (self.__wrapped__, {"threefry normals": True})


def as_begun(method: Method, notes: dict[str, Any]) -> Method:
    """`method`, with the normal draws of format 1 if the run with these notes began there."""
    if not notes or not notes.get("threefry normals", True):
        return method

    def update(updates: Tree, state: Any, params: Tree = None, *, value_fn: Any, **extras: Any) -> tuple[Tree, Any]:
        value_fn = _ThreefryObjective(**vars(value_fn)) if isinstance(value_fn, Objective) else value_fn
        return optax.with_extra_args_support(method).update(updates, state, params, value_fn=value_fn, **extras)

    wrapper = _Wrapper(method.init, update)  # type: ignore[arg-type]
    wrapper.__wrapped__ = method
    return wrapper


def notes_of(method: Method) -> dict[str, Any]:
    return {"threefry normals": isinstance(method, _Wrapper), "states": states.current()}


def with_new_fields(stored: dict[str, Any], fresh: Run) -> dict[str, Any]:
    """A stored `Run`, in which the fields that have come since are as at the start."""
    new = as_stored(fresh._replace(state=None))
    new["safe"] = stored["x"]  # better than the start, if the run has to go back
    stored = {name: stored.get(name, field) for name, field in new.items()}
    return stored | {name: {k: stored[name].get(k, v) for k, v in new[name].items()} for name in ("trend", "reports")}


def with_points(engine: Any, run: Run, table: Table) -> None:
    """Find again the keys and points that were not stored."""
    if not len(ids := table.where(table.open, seed=tables.UNKNOWN)):
        return
    engine.table = table
    engine.stepper.begin(run)
    engine.fill_answers()
    for index in set(table.get("batch", ids).tolist()):
        rows = table.where(ids, batch=index)
        places = table.get("place", rows)
        stepper, capacity = engine.stepper, max(engine.budget.final_capacity, int(places.max()) + 1)
        batch = stepper.final_batch(capacity) if index == FINAL else stepper.batches([index], anew=True)[0]
        chosen = (table.get("replicate", rows),) * len(engine.lead) + (places,)
        keys, points = jax.tree.map(lambda leaf, chosen=chosen: leaf[chosen], (batch.keys, batch.points))
        table.write({"id": rows, "key": keys, "seed": integer_seeds(keys)} | dict(zip("xy", points, strict=False)))


def with_first_auto(engine: Engine, old: Run, stored: dict[str, Any], max_evals: int, table: Table) -> None:
    """Add the points that the first `auto` had asked for, which today's would not."""
    is_auto = lambda node: isinstance(node, AutoState)
    if "0" not in stored["told"] or not any(map(is_auto, jax.tree.leaves(old.state, is_auto))):
        return

    def asked(run: Run, values: Array) -> Measurements:
        state = next(filter(is_auto, jax.tree.leaves(run.state, is_auto)))
        objective, seed = engine.job.objective(run.x), step_seed(run.seed.key(), "auto", state.count)
        first, second = state.next_points(objective.space.to_method(run.x), objective, seed, max_evals)
        request = objective.request(None, (lambda index: trees.select(index == 0, first, second),), 2, seed)
        return Measurements.of(request._replace(when=run.status == Status.RUNNING.code), values)

    with engine.scope():
        batch = jax.jit(jax.vmap(asked) if engine.lead else asked)(old, stored["told"]["0"].reshape(*engine.lead, 2))
    batch = jax.tree.map(
        lambda leaf: np.reshape(leaf, (-1, *leaf.shape[len(engine.lead) + 1 :])), jax.device_get(batch)
    )
    steps = table.open[table.get("batch", table.open) != FINAL]
    table.write({"id": steps, "use": Use.DROPPED})
    table.add(tables.rows_of("earlier 0", batch._asdict(), old._asdict(), None))
