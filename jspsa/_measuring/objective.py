"""The only way to the loss. Bounds, scale, rounding, sign, keys, counting and failures are all dealt with here."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jspsa._core import checks, trees
from jspsa._core.keys import Seed, integer_seeds
from jspsa._core.space import Box, Space
from jspsa._core.types import Array, Loss, Scalar, Tree
from jspsa._losses.host_function import HostFunction
from jspsa._losses.loss import is_seeded
from jspsa._losses.misfit import Observations
from jspsa._losses.response import Response, response_of, unwrap
from jspsa._measuring.archive import DONE, FAILED, Archive
from jspsa._measuring.ledger import Ledger, Request, Shortcut
from jspsa._measuring.posterior import Posterior

Point = Callable[[Array], Tree]
Sharing = int | Array


class NeedsResiduals(TypeError):
    """A method for fits was given a plain loss."""


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    """A loss as a method sees it: to be minimized, and in units of `scale`. A driver passes one as `value_fn`.

    Measure at the top level of `update`, never inside `lax.cond`, `scan` or `vmap`. A driver relies on that to
    count measurements and to replay a step for a black box. `when` and `batch_size` do those jobs.
    """

    loss: Loss
    like: Tree
    extras: Mapping[str, Any]
    space: Space
    maximize: bool = False
    ledger: Ledger = dataclasses.field(default_factory=Ledger)
    complete: Callable[[Tree], Tree] = lambda x: x  # puts back the leaves of `x0` that are not numbers

    seed_type: ClassVar[type[Seed]] = Seed

    @property
    def box(self) -> Box | None:
        """The bounds in the method's units."""
        return self.space.method_box()

    @property
    def response(self) -> Response:
        return response_of(self.loss)

    @property
    def is_difference(self) -> bool:
        """Whether the loss reports only the difference between two points."""
        return self.response.points == 2

    def measure(
        self,
        point: Point,
        size: int,
        seed: Seed,
        *,
        shared: Sharing = 1,
        when: Array | None = None,
        batch_size: int | None = None,
        shortcut: Shortcut | None = None,
    ) -> Array:
        """Measure the loss at `point(i)` for i below `size`, as one batch, each point moved into the bounds.

        Args:
            point: The i-th point, for a traced i.
            size: How many there are.
            seed: The source of their keys. Fold it anew for each batch.
            shared: This many in a row get the same key (common random numbers). Or the number of each point's key.
            when: A traced flag. Where it is false nothing is measured or counted.
            batch_size: The most points to hold at once.
            shortcut: `shortcut(f, i)` is `f(point(i))` for a JAX function `f`, found without building the point.
                It is taken unless bounds, whole numbers, logarithms or a black box need the point itself.

        Returns:
            The values, with NaN for each that failed or was not made.
        """
        if isinstance(self.response, Observations):
            self.response.require_plain_sum()
        values, good = self._measure(None, (point,), size, seed, shared, when, batch_size, shortcut)
        values = jnp.where(good, self.response.loss(values), jnp.nan)
        return -values if self.maximize else values

    def measure_pairs(
        self,
        first: Point,
        second: Point,
        size: int,
        seed: Seed,
        *,
        function: Loss | None = None,
        shared: Sharing = 1,
        when: Array | None = None,
        batch_size: int | None = None,
        shortcut: Shortcut | None = None,
    ) -> Array:
        """Like `measure`, for a `function` of two points such as a fidelity, or else for a `difference` loss."""
        values, good = self._measure(function, (first, second), size, seed, shared, when, batch_size, shortcut)
        values = jnp.where(good, values, jnp.nan)
        return -values if self.maximize and function is None else values

    def recall(self, archive: Archive) -> Archive:
        """`archive`, with a column for each number that the loss returns. `init` cannot know how many there are."""
        width = self.response.size
        if archive.values.shape[1] == width:
            return archive
        return trees.cast_like(Archive.empty(archive.room(width), self.like, width), archive)

    def remember(
        self, archive: Archive, points: Array, seed: Seed, *, shared: Sharing = 1, count: Array | None = None
    ) -> Archive:
        """Measure the first `count` of the flat `points`, as far as the budget goes, and give the archive with them.

        Call it once in a step, and afterwards read only what it returns. On the host that is the driver's own table,
        in which an asynchronous run has only the first few of `points`, still out, and the values of earlier steps.
        """

        def keep(request: Request, answer: Any) -> tuple[Archive, Array]:
            if isinstance(answer, Archive):
                after = trees.cast_like(self.archived(answer), archive)
            else:
                after = archive.add(self.archived(_rows(request, answer)))
            losses = self.response.loss(after.values.reshape(len(after.values), *self.response.shape))
            return after, -losses if self.maximize else losses

        archive, point = self.recall(archive), lambda index: trees.unravel(points[index], self.like)
        request = self.request(None, (point,), len(points), seed, shared)._replace(archive=archive)
        return self.ledger.remember(request, len(points) if count is None else count, keep)

    def archived(self, rows: Archive) -> Archive:
        """From the user's units and sign to the method's."""
        points = jax.vmap(lambda x: trees.ravel(self.space.to_method(trees.unravel(x, self.like))))(rows.points)
        values = jnp.where(rows.done[:, None], rows.values, 0)
        values = values.at[:, 0].multiply(-1) if self.maximize else values
        return rows._replace(points=jnp.where(rows.states[:, None] > 0, points, 0), values=values)

    def admitted(self, point: Array) -> Array:
        """A flat point as it would be measured, in the method's units."""
        return trees.ravel(self.space.to_method(self._admit(trees.unravel(point, self.like)))).astype(point.dtype)

    def _admit(self, point: Tree) -> Tree:
        return self.space.feasible(trees.cast_like(self.space.to_user(point), self.like))

    def _measure(
        self,
        function: Loss | None,
        points: tuple[Point, ...],
        size: int,
        seed: Seed,
        shared: Sharing,
        when: Array | None,
        batch_size: int | None = None,
        shortcut: Shortcut | None = None,
    ) -> tuple[Array, Array]:
        if self.response.constraints:
            raise TypeError("This method cannot keep the constraints of a `constrained` loss. Use `jspsa.surrogate`.")
        request = self.request(function, points, size, seed, shared)
        if isinstance(request.function, HostFunction) or not self.space.is_plain:
            shortcut = None
        if shortcut is None:
            checks.fits_in_memory(
                f"A batch of {size:,} probes of {trees.size(self.like):,} parameters",
                min(size, batch_size or size) * len(points) * _nbytes(self.like),
                "Set `batch_size`, or use a method with fewer measurements in a step, such as `spsa`.",
                spread=True,
            )
        when = None if when is None else jnp.asarray(when)
        return self.ledger.measure(
            request._replace(when=when, batch_size=batch_size, shortcut=shortcut), is_level=len(points) == 1
        )

    def request(
        self, function: Loss | None, points: tuple[Point, ...], size: int, seed: Seed, shared: Sharing = 1
    ) -> Request:
        """A batch for `function`, or for None, for the loss."""
        if len(points) < self.response.points:
            raise TypeError(
                "This method needs the loss itself, but the loss is a `difference`. "
                "Use a method that only takes differences, such as `auto`, `spsa`, `fdsa` or `rdsa`."
            )
        return Request(
            function=unwrap(self.loss) if function is None else function,
            points=lambda index: tuple(point(index) for point in points),
            key=lambda index: seed.key(_key_number(index, shared)),
            size=size,
            extras=self.extras,
            admit=self._admit,
            complete=self.complete,
            response=self.response if function is None else Response(),
        )

    def require_residuals(self) -> Observations:
        """Refuse a loss that is not a `misfit`."""
        if not isinstance(self.response, Observations) or self.maximize:
            raise NeedsResiduals(
                "This method minimizes a misfit by its residuals. Use `jspsa.fit`, or give it "
                "`jspsa.misfit(model, data)` as the loss, without `maximize`."
            )
        return self.response

    def require_pairing(self) -> None:
        """Refuse `paired=True` for a loss whose noise a key does not set."""
        if not is_seeded(unwrap(self.loss), self.response.points):
            raise ValueError(
                "`paired=True` gives both sides of a difference the same key, but the loss takes none. Give it a "
                "`key` argument (`seed` or `rng` in a `blackbox`), or use `paired=False`."
            )
        self.ledger.reports["paired"] = True

    def report(
        self,
        *,
        gradient: Tree = None,
        step_size: Array | None = None,
        level: Array | None = None,
        gain: tuple[Array, Array] | None = None,
        reach: Scalar | None = None,
        widened: Array | None = None,
        converged: Array | None = None,
        budget: int | None = None,
        final_evals: Callable[[int], int] | None = None,
        self_tuning: bool | None = None,
        workers: int | None = None,
        posterior: Callable[[Any, Tree, "Objective"], Posterior] | None = None,
    ) -> None:
        """Tell a driver what it cannot see in the updates. All is in the method's units and sign.

        Args:
            gradient: This step's estimate, for `gtol` and the history.
            step_size: What `xtol` should read in place of the update's length, as when a step was rejected.
            level: The loss at the parameters, for `target` to read in place of the mean of the probes.
            gain: How far that lies below the loss at the start, and the standard error of this.
            reach: How far the probes go to either side, where they have to be fitted into the bounds.
            widened: Whether the probes have been moved out until they show the loss's shape through its noise.
            converged: Whether further steps can gain nothing, which ends the run.
            budget: The `max_evals` that the method plans for.
            final_evals: How many measurements it leaves for `fun`, as a function of the budget.
            self_tuning: Whether it sets its own gains, so that a message should advise none.
            workers: How many measurements the user has said can be made at once.
            posterior: `posterior(state, params, objective)` is called at the end, with the method's own state.
        """
        said = {"gradient": gradient, "step_size": step_size, "level": level, "gain": gain, "reach": reach}
        said |= {"converged": converged, "budget": budget, "final_evals": final_evals, "self_tuning": self_tuning}
        said |= {"workers": workers, "posterior": posterior, "widened": widened}
        self.ledger.reports.update({name: value for name, value in said.items() if value is not None})

    def __call__(self, params: Tree, *, key: Array | None = None, **extras: Any) -> Array:
        """One measurement, for a transformation from elsewhere that calls `value_fn` itself."""
        if key is None:
            if is_seeded(unwrap(self.loss), 1):
                raise TypeError("The loss is noisy, so `value_fn` needs `key=`.")
            return self.measure(lambda _: params, 1, Seed(jnp.uint32(0), jnp.uint32(0)))[0]
        return self.measure(lambda _: params, 1, Seed.of(key))[0]


def _nbytes(params: Tree) -> int:
    return sum(trees.size(leaf) * jnp.result_type(leaf).itemsize for leaf in jax.tree.leaves(params))


def _key_number(index: Array, shared: Sharing) -> Array:
    if isinstance(shared, jax.Array):
        return shared[index]
    return index // shared if shared > 1 else index


def _rows(request: Request, values: Array) -> Archive:
    """A batch whose first few measurements were made, in the user's units."""
    made: Any = request.when
    (keys, (points,)), good = request.admitted(), jnp.isfinite(request.response.loss(values))
    count, failures = (jnp.sum(flags, dtype=jnp.int32) for flags in (made, made & ~good))
    seeds, states = integer_seeds(keys, jnp.int32), jnp.where(good, DONE, FAILED)
    return Archive(
        jax.vmap(trees.ravel)(points), values.reshape(request.size, -1), seeds, states, count, count, failures
    )
