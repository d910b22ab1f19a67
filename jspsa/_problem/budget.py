"""Whether the budget covers a step, and how it is divided."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core import checks
from jspsa._core.space import Space
from jspsa._core.types import Method, Tree
from jspsa._measuring.ledger import Ledger
from jspsa._measuring.objective import Objective
from jspsa._problem.functions import StandIn
from jspsa._problem.prepare import Prepared
from jspsa._problem.traced_job import TracedJob
from jspsa._problem.update import Costs, replaying, storable, update

_MOST = 2**31 - 1  # counts are int32
_LEAST_CAPACITY = 64


class Limits(NamedTuple):
    """When a run's budget is used up."""

    steps: Any
    evals: Any  # less those kept for `fun`
    step_cost: Any  # the measurements that every step makes


UNLIMITED = Limits(np.int32(_MOST), np.int32(_MOST), np.int32(0))


class Budget(NamedTuple):
    """`final_capacity` is the room for the `final_evals` values. Where those follow the budget, the room does not."""

    limits: Limits
    max_evals: int | None
    final_evals: int
    final_capacity: int

    @property
    def most_steps(self) -> int:
        return int(self.limits.steps)


def plan(prepared: Prepared) -> Budget:
    job, costs, stopping = prepared.traced, prepared.costs, prepared.job.stopping
    steps, max_evals, final = stopping.steps, stopping.max_evals, stopping.final_evals
    if steps is None and max_evals is None:
        max_evals = costs.budget
    if steps is None and max_evals is None:
        raise ValueError(f"There is no budget. Give `steps` or `max_evals`; {_describe(costs)}.")

    if job.landscape.is_difference:
        final = 0
    elif final is None:
        final = costs.final_evals(min(costs.budget or _MOST, max_evals or _MOST)) if costs.final_evals else 1
    outputs = math.prod(job.value_shape)
    checks.fits_in_memory(f"The {final:,} measurements for `fun`", 8 * final * outputs, "Lower `final_evals`.")
    evals = (max_evals or _MOST) - final
    watch = int(job.every == 1 and job.records("fun"))
    if evals < costs.fixed + costs.optional + watch:
        first = watch + (costs.fixed if not costs.optional or checks.is_traced(job) else _first_cost(prepared))
        if evals < first:
            raise ValueError(
                f"`max_evals`={max_evals} is too small for a single step: the first costs {first} measurements, "
                f"and {final} more are kept for `fun`. Give at least {first + final}."
            )
    most_steps = min(steps or _MOST, evals // max(costs.fixed, 1))
    capacity = max(final, _LEAST_CAPACITY) if final and costs.final_evals else final
    return Budget(Limits(np.int32(most_steps), np.int32(evals), np.int32(costs.fixed)), max_evals, final, capacity)


def planned_budget(method: Method, x: Tree, extras: Mapping[str, Any]) -> int | None:
    """The `max_evals` that a method plans for, if any, found without a measurement."""
    found: list[int | None] = []

    def step(x: Tree) -> None:
        ledger = Ledger(replaying(None))
        objective = Objective(StandIn(seeded=True), x, extras, Space(), ledger=ledger)
        update(method, objective, storable(method.init(x)), jax.random.key(0))
        found.append(ledger.reports.get("budget"))

    jax.eval_shape(step, x)
    return found[0]


def _describe(costs: Costs) -> str:
    most = f" to {costs.fixed + costs.optional}" if costs.optional else ""
    return f"a step costs {costs.fixed}{most} measurements"


def _first_cost(prepared: Prepared) -> int:
    """The measurements of the first step, found without making any."""

    def cost(job: TracedJob) -> jax.Array:
        x = job.x0(jax.random.key(0, impl="threefry2x32")) if job.draws_start else job.x0
        state = jax.tree.map(jnp.asarray, job.init(job.space, x))
        return jnp.asarray(prepared.update(replaying(None), job.landscape, x, state, job.key, UNLIMITED.evals)[2].nfev)

    with jax.ensure_compile_time_eval():
        return int(jax.jit(cost)(prepared.traced))
