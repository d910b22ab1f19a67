"""A job as arrays and traces. Its structure says what is computed, so jobs with equal structures share a program."""

import dataclasses
from typing import Any

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jspsa._batching.layout import AXIS
from jspsa._core.keys import Seed, ThreefrySeed
from jspsa._core.space import Space
from jspsa._core.types import Array, Loss, Tree
from jspsa._losses.loss import Difference
from jspsa._losses.misfit import Misfit, Observations
from jspsa._measuring.ledger import Ledger
from jspsa._measuring.objective import Objective
from jspsa._problem.functions import StandIn, TracedLoss
from jspsa._problem.traced import Traced
from jspsa._problem.update import Probes


def _static() -> Any:
    return dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Landscape:
    """What is measured, and where. `function(points, key, extras)` is the loss, or None if that is a black box."""

    function: Traced | None
    extras: list[Any]
    observations: Observations | None
    space: Space
    is_difference: bool = _static()
    seeded: bool = _static()
    maximize: bool = _static()
    threefry_normals: bool = _static()

    def objective(self, x: Tree, ledger: Ledger, **given: Any) -> Objective:
        own: Loss = (
            StandIn(self.seeded) if self.function is None else TracedLoss(self.function, self.extras, self.seeded)
        )
        if self.observations is not None:
            own = Misfit(own, self.observations)
        options: dict[str, Any] = {"extras": {}, "space": self.space, "maximize": self.maximize} | given
        options["seed_type"] = ThreefrySeed if self.threefry_normals else Seed
        return Objective(Difference(own) if self.is_difference else own, x, ledger=ledger, **options)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class TracedJob:
    """All that a step reads.

    Attributes:
        x0: The start, or the function of a key that draws one.
        init: `init(space, x)` is the method's first state.
        update: `update(landscape, x, state, key, spare, told)` gives the updates, the state, an `Account` and the
            batches. `told` has the values of each batch on the host, and is None otherwise. The batches are listed
            only there, or where `points` are recorded.
        observers: The user's functions of `x` in the history.
        record: The names of the history's other entries, and the quantity that each holds.
    """

    x0: Tree | Traced
    key: Array
    landscape: Landscape
    init: Traced
    update: Traced
    observers: dict[str, Traced]
    xtol: Any
    gtol: Any
    target: Any
    patience: int = _static()
    record: tuple[tuple[str, str], ...] = _static()
    every: int = _static()
    points: bool = _static()
    self_tuning: bool = _static()
    paired: bool = _static()
    replicates: int | None = _static()
    mesh: Mesh | None = _static()

    @property
    def space(self) -> Space:
        return self.landscape.space

    @property
    def stride(self) -> int:
        """The steps from one look at a run to the next, for what is recorded."""
        return 1 if self.points else self.every

    @property
    def on_host(self) -> bool:
        return self.landscape.function is None

    @property
    def value_shape(self) -> tuple[int, ...]:
        """That of one measurement of the loss."""
        return () if self.landscape.observations is None else (self.landscape.observations.size,)

    @property
    def reports(self) -> dict[str, Any]:
        """The shapes of what the method says of a step."""
        return self.update.result[2].reports

    @property
    def batches(self) -> list[Probes]:
        """The shapes of the method's batches, where they are listed."""
        return self.update.result[3]

    @property
    def is_fit(self) -> bool:
        """Whether the method works on residuals, and so knows the errors of the parameters."""
        return self.landscape.observations is not None and self.fit_state(self.init.result) is not None

    @staticmethod
    def fit_state(state: Any) -> Any:
        """The part of a state that has the method `covariance`, or None."""
        has_errors = lambda node: callable(getattr(node, "covariance", None))
        return next(filter(has_errors, jax.tree.leaves(state, is_leaf=has_errors)), None)

    @property
    def probe_sharding(self) -> NamedSharding | None:
        return probe_sharding(self.mesh, self.replicates)

    @property
    def draws_start(self) -> bool:
        return isinstance(self.x0, Traced)

    def records(self, quantity: str) -> bool:
        return any(source == quantity for _, source in self.record)


def probe_sharding(mesh: Mesh | None, replicates: int | None) -> NamedSharding | None:
    """A single run spreads its probes over the devices, and a study its replicates."""
    return NamedSharding(mesh, PartitionSpec(AXIS)) if mesh and replicates is None else None
