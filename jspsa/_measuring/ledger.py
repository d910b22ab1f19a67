"""Making a batch of measurements, and keeping the account of a step."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import get_opaque_trace_state
from jax.sharding import NamedSharding

from jspsa._core.types import Array, Loss, Tree
from jspsa._core.xla import any_replicate, materialize
from jspsa._losses import loss
from jspsa._losses.response import Response
from jspsa._measuring.archive import Archive

Shortcut = Callable[[Callable[..., Array], Array], Array]


class Request(NamedTuple):
    """A batch of measurements. Its points are functions of an index, so none is made before it is needed.

    Attributes:
        function: What to measure.
        points: The one or two points of a measurement, in the method's units.
        key: Its key.
        size: How many there are.
        admit: From the method's units to a point that the function may be given.
        complete: Puts back the leaves of `x0` that are not numbers.
        response: What the function returns.
        when: A traced flag: whether to measure at all. Or one for each measurement.
        batch_size: The most points to hold at once.
        limit: A traced count. Only so many are made, one at a time, and the rest are NaN.
        shortcut: See `Objective.measure`.
        archive: Where the measurements will be kept, if anywhere.
    """

    function: Loss
    points: Callable[[Array], tuple[Tree, ...]]
    key: Callable[[Array], Array]
    size: int
    extras: Mapping[str, Any]
    admit: Callable[[Tree], Tree]
    complete: Callable[[Tree], Tree]
    response: Response
    when: Array | None = None
    batch_size: int | None = None
    limit: Array | None = None
    shortcut: Shortcut | None = None
    archive: Archive | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size, *self.response.shape)

    def call(self, key: Array, *points: Tree) -> Any:
        """One measurement of a JAX function."""
        admitted = tuple(self.complete(self.admit(point)) for point in points)
        return loss.call(self.function, admitted, key, self.extras, self.response.traced)

    def admitted(self) -> tuple[Array, tuple[Tree, ...]]:
        """The words of every key, and the points as the function gets them."""

        def one(index: Array) -> tuple[Array, tuple[Tree, ...]]:
            return jax.random.key_data(self.key(index)), tuple(map(self.admit, self.points(index)))

        return jax.vmap(one)(jnp.arange(self.size, dtype=jnp.int32))


Evaluate = Callable[[Request], Any]


def evaluate(request: Request, sharding: NamedSharding | None = None) -> Array:
    """Measure a JAX function on the device, or with `sharding`, spread the batch over several."""

    def one(index: Array) -> Array:
        def value(*points: Tree) -> Array:
            return request.call(request.key(index), *points)

        return value(*request.points(index)) if request.shortcut is None else request.shortcut(value, index)

    def batch() -> Array:
        if request.limit is not None:
            blank = jnp.full(request.shape, jnp.nan, jnp.result_type(float))
            return lax.fori_loop(jnp.int32(0), request.limit, lambda i, values: values.at[i].set(one(i)), blank)
        indices = jnp.arange(request.size, dtype=jnp.int32)
        if request.batch_size is not None and request.batch_size < request.size:
            return lax.map(one, indices, batch_size=None if request.batch_size == 1 else request.batch_size)
        if sharding is None:
            return jax.vmap(one)(indices)
        return lax.with_sharding_constraint(jax.vmap(one)(lax.with_sharding_constraint(indices, sharding)), sharding)

    if request.when is None or request.when.ndim:
        return batch() if request.response.has_aux else materialize(batch())
    return lax.cond(any_replicate(request.when), batch, lambda: jnp.zeros(request.shape))


@dataclasses.dataclass
class Ledger:
    """The account of one step. It lives for one trace of `update`, and a driver reads it afterwards.

    Attributes:
        evaluate: Makes the measurements. For a black box it replays what was told: values, or a whole `Archive`.
        spare: What the budget leaves for batches that are asked for only sometimes; None for no cap.
        fixed_cost: The measurements that every step makes.
        optional_cost: The most that a step may make beyond those.
        starved: Whether a batch did not fit in the budget, which voids the step. None if none can fail to.
        total: The sum of the `levels` finite measurements of the loss itself.
        aux: The values of the latest batch and what else the loss returned, if it has aux.
        reports: What the method said of its step; see `Objective.report`.
        checks: For a driver to call as `check(space, x)` once it is out of the trace, and the space has values.
    """

    evaluate: Evaluate = evaluate
    spare: Array | None = None
    fixed_cost: int = 0
    optional_cost: int = 0
    nfev: Any = 0
    failures: Any = 0
    starved: Array | None = None
    total: Any = 0.0
    levels: Any = 0
    aux: Any = None
    reports: dict[str, Any] = dataclasses.field(default_factory=dict)
    checks: list[Callable[[Any, Tree], None]] = dataclasses.field(default_factory=list)
    _trace: Any = dataclasses.field(default_factory=get_opaque_trace_state)

    def require_top_level(self) -> None:
        if get_opaque_trace_state() != self._trace:
            raise TypeError(
                "The loss cannot be measured inside `vmap`, `scan`, `cond`, `while_loop`, `grad` or an inner `jit`: "
                "it would not be counted. Write the method with `jspsa.extend.method`, and call `measure` directly in "
                "its step. Stack the points on a leading axis in place of `vmap`, pass `when=` in place of `cond`, and "
                "use a Python loop, or more steps, in place of `scan`."
            )

    def measure(self, request: Request, is_level: bool) -> tuple[Array, Array]:
        """The values of a batch as they came, and whether each was made and did not fail."""
        self.require_top_level()
        when = self._allow(request)
        values = self.evaluate(request._replace(when=when))
        if request.response.has_aux:
            self.aux, values = values, values[0]
        losses = request.response.loss(values)
        good = jnp.isfinite(losses) if when is None else jnp.isfinite(losses) & when
        made = request.size if when is None else jnp.where(when, jnp.int32(request.size), 0)
        successes = jnp.sum(good, dtype=jnp.int32)
        self.nfev += made
        self.failures += made - successes
        if is_level:
            self.total += jnp.sum(jnp.where(good, losses, 0))
            self.levels += successes
        return values, good

    def remember(self, request: Request, count: Any, keep: Callable[[Request, Any], tuple[Archive, Array]]) -> Archive:
        """Make the first `count` measurements that the budget allows. `keep` gives the archive, and its losses."""
        self.require_top_level()
        before: Any = request.archive
        self.fixed_cost, self.optional_cost = self.fixed_cost + 1, self.optional_cost + request.size - 1
        if self.spare is not None:
            count = jnp.minimum(count, self.spare + 1 - jnp.sum(before.out, dtype=jnp.int32))
            self.spare -= jnp.clip(count - 1, 0, request.size - 1)
        request = request._replace(when=jnp.arange(request.size) < count)
        after, losses = keep(request, self.evaluate(request))
        news = after.news_since(before)
        self.nfev += after.arrived - before.arrived
        self.failures += after.failures - before.failures
        self.total += jnp.sum(jnp.where(news, losses, 0))
        self.levels += jnp.sum(news, dtype=jnp.int32)
        return after

    def _allow(self, request: Request) -> Array | None:
        if request.when is None:
            self.fixed_cost += request.size
            return None if self.starved is None else ~self.starved
        self.optional_cost += request.size
        if self.spare is None:
            return request.when
        short = request.when & (self.spare < request.size)
        self.starved = short if self.starved is None else self.starved | short
        allowed = request.when & ~self.starved
        self.spare = jnp.where(allowed, self.spare - request.size, self.spare)
        return allowed
