"""A method's `init` and `update` as pure functions of arrays, with the account of what `update` measured."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jspsa._core import trees
from jspsa._core.types import Array, Method, Tree
from jspsa._measuring.ledger import Ledger, Request
from jspsa._measuring.objective import Objective

_STATIC_REPORTS = ("budget", "final_evals", "self_tuning", "paired", "workers", "posterior")


class Account(NamedTuple):
    """What one `update` measured and reported. `level` is the mean of its measurements; see `Ledger` for the rest."""

    nfev: Any
    failures: Any
    starved: Array | None
    level: Array
    reports: dict[str, Any]


class Costs(NamedTuple):
    """What one trace of `update` shows: see `Ledger` and `Objective.report`. `remembered` is the archive's batch."""

    fixed: int
    optional: int
    remembered: int | None
    budget: int | None = None
    final_evals: Callable[[int], int] | None = None
    self_tuning: bool = False
    paired: bool = False
    workers: int | None = None
    posterior: Any = None
    checks: tuple[Callable[[Any, Tree], None], ...] = ()

    @classmethod
    def of(cls, ledger: Ledger, requests: list[Request]) -> "Costs":
        if ledger.fixed_cost + ledger.optional_cost == 0:
            raise ValueError(
                "`method` never measures the loss: it reads a gradient or a residual from its updates. Put an "
                "estimator first, as in `optax.chain(jspsa.estimate_gradient(c=0.1), method)`, or use your own loop."
            )
        said = {name: value for name, value in ledger.reports.items() if name in _STATIC_REPORTS}
        remembered = next((index for index, request in enumerate(requests) if request.archive is not None), None)
        return cls(ledger.fixed_cost, ledger.optional_cost, remembered, checks=tuple(ledger.checks), **said)


class Measurements(NamedTuple):
    """One batch: for each measurement, whether it is wanted, the words of its key, its points and its value."""

    wanted: Array
    keys: Array
    points: tuple[Tree, ...]
    values: Array

    @classmethod
    def of(cls, request: Request, values: Array) -> "Measurements":
        wanted = jnp.broadcast_to(True if request.when is None else request.when, (request.size,))
        return cls(wanted, *request.admitted(), values)


def update(method: Method, objective: Objective, state: Any, key: Array) -> tuple[Tree, Any, Account]:
    """One `update` at `objective.like`, whose measurements go to `objective.ledger`."""
    params, box, ledger = objective.space.to_method(objective.like), objective.box, objective.ledger
    bounds = box._asdict() if box else {}
    zeros, keywords = trees.cast_like(trees.zeros(params), params), {"value_fn": objective, "key": key, **bounds}
    method = optax.with_extra_args_support(method)
    updates, new = method.update(zeros, _with_keys(state), params, **keywords, **objective.extras)
    level = ledger.total / jnp.asarray(ledger.levels, jnp.result_type(float))
    reports = {name: value for name, value in ledger.reports.items() if name not in _STATIC_REPORTS}
    account = Account(ledger.nfev, ledger.failures, ledger.starved, level, reports)
    return updates, _keeping_dtypes(storable(new), state), account


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _KeyData:
    words: Array
    impl: Any = dataclasses.field(metadata={"static": True})


def storable(state: Any) -> Any:
    """A state as plain arrays: no typed key, which NumPy cannot hold, and no weak type, which a loop would change."""

    def plain(leaf: Any) -> Any:
        if jnp.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key):
            return _KeyData(jax.random.key_data(leaf), jax.random.key_impl(leaf))
        return jnp.asarray(leaf, jnp.result_type(leaf))

    return jax.tree.map(plain, state)


def _with_keys(state: Any) -> Any:
    def typed(node: Any) -> Any:
        return jax.random.wrap_key_data(node.words, impl=node.impl) if isinstance(node, _KeyData) else node

    return jax.tree.map(typed, state, is_leaf=lambda node: isinstance(node, _KeyData))


def _keeping_dtypes(new: Any, old: Any) -> Any:
    """The state in the dtypes that it had, but for a leaf that began as a whole number and has become a real one."""
    if trees.flatten(new)[1] != trees.flatten(old)[1]:
        raise TypeError(
            f"The state of `method` must keep its structure, but a step turns {jax.tree.structure(old)} into "
            f"{jax.tree.structure(new)}. Let `init` return arrays wherever a step does."
        )

    def kind(leaf: Any) -> int:
        return (jnp.result_type(leaf) != jnp.bool_) + jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)

    return jax.tree.map(lambda new, old: new if kind(new) > kind(old) else trees.cast_like(new, old), new, old)


def grown(state: Any, later: Any) -> Any:
    """The first state in the shapes and dtypes of a `later` one. An empty leaf stands for zeros."""

    def grow(leaf: Array, model: Any) -> Array:
        if leaf.size == 0:
            return jnp.zeros(model.shape, model.dtype)
        return jnp.broadcast_to(leaf, model.shape).astype(model.dtype) if leaf.size == 1 else leaf.astype(model.dtype)

    return jax.tree.map(grow, state, later)
