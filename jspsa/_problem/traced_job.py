"""A job as arrays and traces. Its structure says what is computed, so jobs with equal structures share a program."""

import dataclasses
from typing import Any

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jspsa._batching.layout import AXIS
from jspsa._core import checks
from jspsa._core.space import Space
from jspsa._core.types import Array, Loss, Tree
from jspsa._core.xla import QUICK_TO_COMPILE
from jspsa._losses.response import Marked, Response
from jspsa._measuring.archive import Archive, archive_in
from jspsa._measuring.objective import Objective
from jspsa._problem.functions import StandIn
from jspsa._problem.job import Job
from jspsa._problem.start import Complete
from jspsa._problem.traced import Traced
from jspsa._problem.update import Costs, Measurements


@dataclasses.dataclass(frozen=True, kw_only=True)
class TracedJob:
    """All that a step reads. The last four fields are for the host alone, and are no part of the pytree.

    Attributes:
        x0: The start, or the function of a key that draws one.
        loss: Its function is a `TracedLoss`, or a `StandIn` for a black box.
        earlier: Measurements from before the run, in the user's units.
        init: `init(loss, space, x, earlier)` is the method's first state.
        update: `update(loss, space, x, state, key, spare, told)` gives the updates, the state, an `Account` and the
            batches. `told` has the answer to each batch on the host, and is None otherwise. The batches are listed
            only there, or where `points` are recorded.
        posterior: `posterior(loss, space, x, state)`, if the method knows the errors of the parameters.
        observers: The user's functions of `x` in the history.
        sources: The names of the history's other entries, and the quantity that each holds.
        most_cost: The most measurements that a step of the method makes.
        functions: What each batch of a step measures; None for the loss itself.
        complete: Puts back the leaves of `x0` that are not numbers.
    """

    x0: Tree | Traced
    key: Array
    loss: Marked
    space: Space
    earlier: Archive | None
    init: Traced
    update: Traced
    posterior: Traced | None
    observers: dict[str, Traced]
    at_evals: Any
    xtol: Any
    gtol: Any
    target: Any

    maximize: bool
    patience: int
    sources: tuple[tuple[str, str], ...]
    every: int
    most_cost: int
    points: bool
    self_tuning: bool
    paired: bool
    replicates: int | None
    mesh: Mesh | None

    given: Job = None  # type: ignore[assignment]
    costs: Costs = None  # type: ignore[assignment]
    functions: tuple[Loss | None, ...] = ()
    complete: Complete = None  # type: ignore[assignment]

    def objective(self, x: Tree, space: Space | None = None) -> Objective:
        return Objective(self.loss, x, {}, space or self.space, self.maximize)

    def first_state(self, x: Tree) -> Any:
        return self.init(self.loss, self.space, x, self.earlier)

    @property
    def response(self) -> Response:
        return self.loss.response

    @property
    def seeded(self) -> bool:
        return self.loss.function.seeded  # type: ignore[attr-defined]

    @property
    def on_host(self) -> bool:
        return isinstance(self.loss.function, StandIn)

    @property
    def record(self) -> bool:
        """Whether the engine takes rows as the steps go. A run carries those of `at_evals` itself."""
        return bool(self.sources) and (self.at_evals is None or self.points)

    @property
    def stride(self) -> int:
        """The steps from one look at a run to the next, for what is recorded."""
        return 1 if self.points else self.every

    @property
    def reports(self) -> dict[str, Any]:
        """The shapes of what the method says of a step."""
        return self.update.result[2].reports

    @property
    def batches(self) -> list[Measurements]:
        """The shapes of the method's batches, where they are listed."""
        return self.update.result[3]

    @property
    def archive(self) -> Archive | None:
        """The shapes of the measurements that the method keeps."""
        return archive_in(self.init.result)

    @property
    def compiler_options(self) -> dict[str, Any]:
        """A method that tunes itself is a long program. Compiling it is most of the time, but for a study of `auto`."""
        is_long = self.self_tuning and (self.replicates is None or self.archive is not None)
        return QUICK_TO_COMPILE if is_long else {}

    @property
    def draws_start(self) -> bool:
        return isinstance(self.x0, Traced)

    @property
    def is_traced(self) -> bool:
        """Whether the driver was called under `jit` or `vmap`. There every operation is traced, even on constants."""
        return checks.is_traced(self, jax.lax.optimization_barrier(True))

    def records(self, quantity: str) -> bool:
        return any(source == quantity for _, source in self.sources)

    def require_archive(self, argument: str) -> None:
        """Refuse a method that does not keep its measurements, or that makes others besides."""
        if self.costs.remembered is None or len(self.functions) > 1:
            raise ValueError(
                f"`{argument}` needs a method that keeps its measurements, and this one does not. Use "
                "`jspsa.surrogate`, or for a fit `jspsa.gauss_newton`, or leave `method` out."
            )

    def check_point(self, x: Tree) -> None:
        """Let the method's blocks look at a concrete point, to warn of what would bend the answer there."""
        for check in self.costs.checks:
            if not self.is_traced:
                check(self.space, x)


_FIELDS = [field.name for field in dataclasses.fields(TracedJob)]
_STATIC, _HOST = _FIELDS.index("maximize"), _FIELDS.index("given")
jax.tree_util.register_dataclass(TracedJob, _FIELDS[:_STATIC], _FIELDS[_STATIC:_HOST], _FIELDS[_HOST:])


def probe_sharding(mesh: Mesh | None, replicates: int | None) -> NamedSharding | None:
    """A single run spreads its probes over the devices, and a study its replicates."""
    return NamedSharding(mesh, PartitionSpec(AXIS)) if mesh and replicates is None else None
