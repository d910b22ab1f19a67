"""Whether the budget covers a step, and how it is divided."""

import dataclasses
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
from jspsa._problem.traced_job import TracedJob
from jspsa._problem.update import Costs, storable, update

_MOST = 2**31 - 1  # counts are int32
_LEAST_CAPACITY = 64


class Limits(NamedTuple):
    """When a run's budget is used up."""

    steps: Any
    evals: Any  # less those kept for `fun`
    step_cost: Any  # the measurements that every step makes


UNLIMITED = Limits(np.int32(_MOST), np.int32(_MOST), np.int32(0))


class Budget(NamedTuple):
    """`final_capacity` is the room for the `final_evals` values. Where those follow the budget, the room does not.

    `most_steps` is what a fresh run can take. A resumed one may have taken more, when they cost less.
    """

    limits: Limits
    most_steps: int
    max_evals: int | None
    final_evals: int
    final_capacity: int


def plan(job: TracedJob) -> Budget:
    costs, stopping = job.costs, job.given.stopping
    steps, max_evals = stopping.steps, stopping.max_evals
    if steps is None and max_evals is None:
        max_evals = costs.budget
    if steps is None and max_evals is None:
        raise ValueError(f"There is no budget. Give `steps` or `max_evals`; {_describe(costs)}.")

    def kept_of(budget: int) -> int:
        if job.response.points == 2:
            return 0
        if stopping.final_evals is not None:
            return stopping.final_evals
        return costs.final_evals(budget) if costs.final_evals else 1

    final = kept_of(min(costs.budget or _MOST, max_evals or _MOST))
    size = 8 * final * job.response.size
    checks.fits_in_memory(f"The {final:,} measurements for `fun`", size, "Lower `final_evals`.")
    evals = (max_evals or _MOST) - final
    watch = int(job.every == 1 and job.records("fun"))
    if evals < costs.fixed + costs.optional + watch:
        is_known = not costs.optional or costs.remembered is not None or checks.is_traced(job)
        least = first = watch + (costs.fixed if is_known else _first_cost(job))
        while least < first + max(kept_of(least), final):  # a larger budget may keep more
            least = first + max(kept_of(least), final)
        if evals < first:
            raise ValueError(
                f"`max_evals`={max_evals} is too small for a single step: the first costs {first} measurements, "
                f"and {least - first} more are kept for `fun`. Give at least {least}."
            )
    # The budget ends a run by what it has spent. This only ends one whose steps have ceased to measure.
    idle = min(2 * evals if costs.fixed else evals, _MOST)
    limits = Limits(np.int32(min(steps or _MOST, idle)), np.int32(evals), np.int32(costs.fixed))
    capacity = max(final, _LEAST_CAPACITY) if final and costs.final_evals else final
    return Budget(limits, min(steps or _MOST, evals // max(costs.fixed, 1)), max_evals, final, capacity)


def planned_budget(method: Method, x: Tree, extras: Mapping[str, Any]) -> int | None:
    """The `max_evals` that a method plans for, if any, found without a measurement."""
    found: list[int | None] = []

    def step(x: Tree) -> None:
        ledger = Ledger(lambda request: jnp.zeros(request.shape))
        objective = Objective(StandIn(seeded=True), x, extras, Space(), ledger=ledger)
        update(method, objective, storable(method.init(x)), jax.random.key(0))
        found.append(ledger.reports.get("budget"))

    jax.eval_shape(step, x)
    return found[0]


def _describe(costs: Costs) -> str:
    most = f" to {costs.fixed + costs.optional}" if costs.optional else ""
    return f"a step costs {costs.fixed}{most} measurements"


def _first_cost(job: TracedJob) -> int:
    """The measurements of the first step, found without making any."""

    def cost(arrays: TracedJob) -> jax.Array:
        x = arrays.x0(jax.random.key(0, impl="threefry2x32")) if job.draws_start else arrays.x0
        ledger = Ledger(lambda request: jnp.zeros(request.shape), UNLIMITED.evals)
        objective = dataclasses.replace(
            arrays.objective(x), ledger=ledger, extras={} if job.on_host else job.given.extras
        )
        return jnp.asarray(update(job.given.method, objective, arrays.first_state(x), arrays.key)[2].nfev)

    with jax.ensure_compile_time_eval():
        return int(jax.jit(cost)(job))
