"""Probes for networks, which perturb each weight matrix by outer products."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from jspsa._core import checks, trees
from jspsa._core.keys import Seed
from jspsa._core.space import Space, check_params
from jspsa._core.types import Array, Loss, Tree
from jspsa._core.xla import materialize
from jspsa._losses.host_function import HostFunction
from jspsa._losses.response import unwrap
from jspsa._measuring.objective import Objective
from jspsa._measuring.recipe import recipe
from jspsa.estimators._design import Design, Estimator, mean_weights
from jspsa.estimators._estimate import free_leaves
from jspsa.estimators._factored.evaluator import Evaluator, perturbed
from jspsa.estimators._factored.value import FEW_TERMS, Factored, expand, long_axes, product, spanned


@recipe
def low_rank(samples: int = 1, rank: int = 1, *, batch_size: int | None = None) -> Estimator:
    """Move each weight matrix by an outer product of signs, so that a network's probes run as one batch of inference.

        Δ = u vᵀ,    x (W + cΔ) = x W + c (x·u) vᵀ,    g = Δ (y(W + cΔ) - y(W - cΔ)) / (2 c)

    The entries of Δ have variance 1 and no correlation, as in `simultaneous`, so the mean estimate is the gradient.
    But no probe needs weights of its own: all share the product with W (as in EGGROLL; Sarkar and others, 2025).
    The loss stays as it is written. Where it uses a leaf in a way that has no such rule, the sum is built for that
    use, and `dense_leaves` tells why. An estimate costs `2 * samples` measurements.

    Args:
        samples: How many independent estimates to average.
        rank: How many outer products make up Δ; their sum is divided by √rank. A leaf has a vector of signs for each
            of its axes, and one with a single axis gets plain signs.
        batch_size: The most probes to measure at once, which caps the memory of their activations.

    Examples:
        >>> import jax, jax.numpy as jnp, jspsa
        >>> g = jspsa.grad(lambda w: jnp.sum(jnp.array([1.0, 2.0]) @ w), 0.1, jspsa.estimators.low_rank(samples=1000))
        >>> g(jnp.zeros((2, 3)), key=jax.random.key(0)).round().tolist()
        [[1.0, 1.0, 1.0], [2.0, 2.0, 2.0]]
    """
    samples, rank = checks.whole("samples", samples), checks.whole("rank", rank)

    def design(params: Tree, seed: Seed, count: Array) -> Design:
        def direction(row: Array) -> Tree:
            return _draw(params, seed, row, rank)

        def combine(slopes: Array) -> Tree:
            drawn, weights = jax.vmap(direction)(jnp.arange(samples, dtype=jnp.int32)), mean_weights(slopes)
            return jax.tree.map(lambda leaf, factors: _weighted_sum(leaf, factors, weights), params, drawn)

        return Design(samples, direction, combine, math.sqrt(rank))

    return Estimator(design, batch_size=batch_size, factored=True)


def dense_leaves(
    loss: Loss, params: Tree, *, mask: Any = None, extras: Mapping[str, Any] | None = None
) -> dict[str, str]:
    """The leaves that `low_rank` has to build for every probe of this loss, each with the first reason.

    They are measured rightly, but at the cost of `simultaneous`. Vectors are always built, and so is a leaf that
    meets activations of its own size, such as a table of positions; those cost nothing more, and are not listed.
    The loss is only traced.

    Args:
        loss: A JAX function, as for `grad`.
        params: Its parameters, or their shapes. Leaves that are not floating are carried along.
        mask: As in `estimate_gradient`.
        extras: The other arguments of the loss. It gets a `key` if it takes one.

    Examples:
        >>> import jax.numpy as jnp, jspsa
        >>> def loss(p, x):
        ...     return jnp.sum(x @ p["plain"] @ jnp.tanh(p["squashed"]))
        >>> params = {"plain": jnp.eye(3), "squashed": jnp.eye(3)}
        >>> jspsa.estimators.dense_leaves(loss, params, extras={"x": jnp.ones(3)})  # doctest: +ELLIPSIS
        {"['squashed']": '`tanh` needs every entry, at ...'}
    """
    if not callable(loss) or isinstance(unwrap(loss), HostFunction):
        raise TypeError(f"`loss` must be a JAX function, not {loss!r}. A black box gets every leaf densely.")
    trained = jax.tree.map(lambda free, leaf: free and _is_float(leaf), free_leaves(mask, params), params)
    given = params, dict(extras or {})
    arrays, with_arrays = trees.split(given, jax.tree.map(lambda leaf: hasattr(leaf, "shape"), given))
    reasons: dict[str, str] = {}

    def note(value: Factored, reason: str) -> None:
        for name in sorted(value.leaves):
            reasons.setdefault(name, reason)

    def measure(arrays: Tree) -> Array:
        params, extras = with_arrays(arrays)
        moving, merge = trees.split(params, trained)
        check_params(moving)
        objective = Objective(loss, moving, extras, Space(), complete=merge)
        seed, pair = Seed(jnp.uint32(0), jnp.uint32(0)), objective.is_difference
        points = [perturbed(moving, _draw(moving, seed, 0, 1), 1.0)] * (1 + pair)
        measurer: Any = objective.measure_pairs if pair else objective.measure
        return measurer(
            *[lambda _: moving] * len(points), 1, seed, shortcut=lambda f, i: Evaluator(note, i).call(f, *points)
        )

    jax.eval_shape(measure, arrays)
    return reasons


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, float) or jnp.issubdtype(getattr(leaf, "dtype", object), jnp.floating)


def _draw(params: Tree, seed: Seed, row: Any, rank: int) -> Tree:
    """For each leaf, a tuple of factors as in `Factored`."""
    leaves, structure = trees.flatten(params)
    shapes = [_factor_shapes(np.shape(leaf), rank) for leaf in leaves]
    parts = iter(seed.sign_parts([math.prod(shape) for own in shapes for shape in own], row))

    def factors(leaf: Any, own: list[tuple[int, ...]]) -> tuple[Array, ...]:
        # Kept in memory, or XLA would draw again inside each of their users.
        first, *rest = (materialize(next(parts)).reshape(shape).astype(trees.working_dtype(leaf)) for shape in own)
        return (first / math.sqrt(own[0][-1]), *rest)

    return structure.unflatten(map(factors, leaves, shapes))


def _factor_shapes(shape: tuple[int, ...], rank: int) -> list[tuple[int, ...]]:
    axes = sorted(long_axes(shape))
    if len(axes) < 2 or 0 in shape:
        return [(*shape, 1)]
    return [(*(length if other == axis else 1 for other, length in enumerate(shape)), rank) for axis in axes]


def _weighted_sum(leaf: Any, factors: tuple[Array, ...], weights: Array) -> Array:
    """Σ weights[i] Δ_i for one leaf, from factors that have the samples on a first axis."""
    first, *rest = factors
    weights = weights.astype(first.dtype)
    if not rest and len(weights) > FEW_TERMS:
        return jnp.tensordot(weights, first[..., 0], 1, precision="highest")
    first, count = first * jnp.expand_dims(weights, range(1, first.ndim)), len(weights) * first.shape[-1]
    terms = [jnp.moveaxis(factor, 0, -2).reshape(*factor.shape[1:-1], count) for factor in (first, *rest)]
    terms = [_sharded_like(term, leaf) for term in terms]
    if terms[0].shape[-1] <= FEW_TERMS:
        return expand(terms)  # which fuses into the update, so that no array of the leaf's size is made
    lengths = [math.prod(term.shape[:-1]) for term in terms]
    cut = min(range(1, len(terms)), key=lambda cut: math.prod(lengths[:cut]) + math.prod(lengths[cut:]))
    rows, columns = product(terms[:cut]), product(terms[cut:])
    shape = np.broadcast_shapes(rows.shape, columns.shape)[:-1]
    return jnp.tensordot(rows.squeeze(), columns.squeeze(), (-1, -1), precision="highest").reshape(shape)


def _sharded_like(factor: Array, leaf: Any) -> Array:
    """Where sharding is part of a type, a product of unsharded factors would be made whole on every device."""
    sharding = jax.typeof(leaf).sharding
    spec = [name if axis in spanned(factor) else None for axis, name in enumerate(sharding.spec)]
    return jax.sharding.reshard(factor, sharding.update(spec=PartitionSpec(*spec))) if any(spec) else factor
