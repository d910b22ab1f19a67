"""A step whose measurements are made elsewhere, served by the same `update` as a JAX loss.

The door reads its values from a tape, where NaN means not yet told and infinity means failed. Replaying the step shows
which points it wants next; once it wants none, the replay is the step. Everything here is traced under x64.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._batching.jaxprs import dependence
from jspsa._core.host_function import HostFunction
from jspsa._core.ledger import Request
from jspsa._core.loss import Difference, is_seeded
from jspsa._core.types import Array, Loss, Tree
from jspsa._drivers import history, packing
from jspsa._drivers import run as runs
from jspsa._drivers.budget import UNLIMITED, Costs
from jspsa._drivers.conclusion import conclude
from jspsa._drivers.problem import Limits, Problem, Setting, Spec, Static
from jspsa._drivers.result import Result
from jspsa._drivers.run import Run
from jspsa._drivers.status import Status


@dataclasses.dataclass(frozen=True)
class StandIn(HostFunction):
    """All that a trace needs to know of a loss that is measured elsewhere."""

    seeded: bool

    def is_seeded(self, points: int) -> bool:
        return self.seeded

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("This loss is measured elsewhere.")

    start = takes = __call__


def anonymous(problem: Problem) -> Problem:
    """`problem` with a stand-in for its loss, so that a new black box or executor compiles nothing."""
    loss = problem.loss
    stand_in = (
        Difference(StandIn(is_seeded(loss.function, 2)))
        if isinstance(loss, Difference)
        else StandIn(is_seeded(loss, 1))
    )
    return problem._replace(spec=problem.spec._replace(loss=Static(stand_in)))


class Ask(NamedTuple):
    """One batch that a step makes: whether it is wanted, and the words of a key and the points for each measurement."""

    wanted: Array
    keys: Array
    points: tuple[Tree, ...]

    @classmethod
    def of(cls, request: Request, active: Array) -> "Ask":
        points, keys = jax.vmap(lambda i: (tuple(map(request.admit, request.points(i))), request.key(i)))(
            jnp.arange(request.size, dtype=jnp.int32)
        )
        return cls(active if request.when is None else active & request.when, jax.random.key_data(keys), points)


class Moment(NamedTuple):
    """The input of a replay: a run, what has been told of its next step, and the constants."""

    run: Run
    tape: list[Any]
    setting: Setting
    limits: Limits


class Outcome(NamedTuple):
    """The output of a replay. `following`, `row` and `next_asks` hold if the tape answered all of `asks`."""

    following: Moment
    row: dict[str, Tree]
    asks: list[Ask]
    next_asks: list[Ask]


class Replay:
    """The compiled functions of a problem on the host.

    Attributes:
        functions: What each batch of a step measures.
        stages: The batches in groups. Those of a group do not depend on one another, so they go out together.
        places: Where an `Outcome` lies in the vector that `replay` returns. That begins with its `Moment`.
    """

    def __init__(self, spec: Spec, setting: Setting) -> None:
        self.spec = spec
        constants = without_start(setting)
        self.run_shape = jax.eval_shape(functools.partial(runs.start, spec), setting, None)
        self.row_shape = jax.eval_shape(functools.partial(history.observe, spec), constants, self.run_shape)
        self.functions: list[Loss] = []
        self.sizes: list[int] = []
        jax.eval_shape(self._survey, self.run_shape, constants)

        tape = [jax.ShapeDtypeStruct((size,), np.float64) for size in self.sizes]
        self._attempt = jax.jit(self._attempt_step)  # traced once for its three uses
        self.stages = self._find_stages(Moment(self.run_shape, tape, constants, UNLIMITED))

        lead = () if spec.replicates is None else (spec.replicates,)
        own = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((*lead, *leaf.shape), leaf.dtype), (self.run_shape, tape))
        self.places: Any = packing.places(jax.eval_shape(self._replay, Moment(own[0], own[1], constants, UNLIMITED)))
        self.replay = jax.jit(lambda vector: packing.pack(self._replay(packing.unpack(self.places.following, vector))))
        self.start = jax.jit(self._start)
        self.ask_final = jax.jit(self._ask_final, static_argnums=2)
        self.conclude = jax.jit(self._conclude)
        self.reduce = spec.reduce.value and history.reducer(spec.reduce.value)

    def _survey(self, run: Run, setting: Setting) -> None:
        def note(request: Request) -> Array:
            self.functions.append(request.function)
            self.sizes.append(request.size)
            return jnp.zeros(request.size)

        self.costs = Costs.of(runs.step(self.spec, run, setting, UNLIMITED, note)[1])

    def _attempt_step(self, moment: Moment) -> tuple[list[Ask], Run]:
        run = runs.settle(self.spec, moment.run, moment.limits)
        asks: list[Ask] = []

        def from_tape(request: Request) -> Array:
            asks.append(Ask.of(request, run.status == Status.RUNNING.code))
            return moment.tape[len(asks) - 1]

        return asks, runs.step(self.spec, run, moment.setting, moment.limits, from_tape)[0]

    def _find_stages(self, moment: Moment) -> list[list[int]]:
        program, (asks, run) = jax.make_jaxpr(self._attempt, return_shape=True)(moment)
        stages: list[list[int]] = [[]]
        for batch in range(len(asks)):
            unmarked = jax.tree.map(lambda _: False, moment)
            marked = unmarked._replace(tape=[other in stages[-1] for other in range(len(asks))])
            reached = jax.tree.unflatten(
                jax.tree.structure((asks, run)), dependence(program.jaxpr, jax.tree.leaves(marked))
            )
            if any(jax.tree.leaves(reached[0][batch])):
                stages.append([])
            stages[-1].append(batch)
        return stages

    def _each(self, function: Callable[..., Tree], *own: Tree) -> Tree:
        return function(*own) if self.spec.replicates is None else jax.vmap(function)(*own)

    def _replay(self, moment: Moment) -> Outcome:
        def one(run: Run, tape: list[Array]) -> tuple[Any, ...]:
            asks, run = self._attempt(moment._replace(run=run, tape=tape))
            blank = [jnp.full_like(values, jnp.nan) for values in tape]
            next_asks, _ = self._attempt(moment._replace(run=run, tape=blank))
            return run, blank, history.observe(self.spec, moment.setting, run), asks, next_asks

        run, blank, *rest = self._each(one, moment.run, moment.tape)
        return Outcome(moment._replace(run=run, tape=blank), *rest)

    def _start(self, setting: Setting) -> tuple[Run, Array]:
        def one(index: Array | None) -> tuple[Run, Array]:
            run = runs.start(self.spec, setting, index)
            return run, runs.started_well(self.spec, setting, run)

        return self._each(one, self.spec.replicates and jnp.arange(self.spec.replicates, dtype=jnp.int32))

    def _ask_final(self, run: Run, setting: Setting, count: int) -> Ask:
        def one(run: Run) -> Ask:
            asks = []

            def note(request: Request) -> Array:
                asks.append(Ask.of(request, jnp.asarray(True)))
                return jnp.zeros(count)

            runs.measure_final(self.spec, run, setting, count, note)
            return asks[0]

        return self._each(one, run)

    def _conclude(self, run: Run, setting: Setting, values: Array, unfinished: Array) -> Result:
        return self._each(lambda run, values: conclude(self.spec, run, setting, values, unfinished), run, values)


def without_start(setting: Setting) -> Setting:
    """The part of a setting that a step reads."""
    return setting._replace(x0=None, key=None)  # type: ignore[arg-type]
