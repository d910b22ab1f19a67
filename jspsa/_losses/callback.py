"""Calling a black box from inside a JAX program."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core import checks, trees
from jspsa._core.keys import Seed
from jspsa._core.types import Array, Tree
from jspsa._losses.host_function import HostFunction, wait_for, without_gaps


@dataclasses.dataclass
class Callback:
    """`function` for JAX, with floats shaped like `returns`. All the calls of a `vmap` go out together."""

    function: HostFunction
    returns: Tree
    tried: dict[str, Tree] = dataclasses.field(default_factory=dict)

    def __call__(self, x: Tree, key: Array, extras: dict[str, Any]) -> Tree:
        arrays, with_arrays = trees.split(extras, jax.tree.map(lambda leaf: isinstance(leaf, jax.Array), extras))
        given = jax.tree.map(jnp.asarray, x), jax.random.key_data(Seed.of(key).key()), arrays

        def send(x: Tree, words: np.ndarray, arrays: Tree, told: Any) -> Callable[[], None]:
            return self.function.start((x,), words, with_arrays(arrays), told, _read)

        if (kind := str(jax.tree.map(jnp.shape, given))) not in self.tried:
            self.tried[kind] = _trial(send, given) if self.returns is None else self.returns
        shapes = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(float)), self.tried[kind]
        )
        return jax.pure_callback(functools.partial(_on_host, send, shapes), shapes, *given, vmap_method="expand_dims")


def _read(value: Any, batch: tuple[int, ...]) -> Any:
    is_batch_of_numbers = batch and isinstance(value, list) and np.isscalar(value[0])
    return np.asarray(value) if is_batch_of_numbers else value, batch


def _trial(send: Callable[..., Any], given: Tree) -> Tree:
    """What one call returns."""
    answers: list[Any] = []
    x, words, arrays = jax.tree.map(
        lambda a: np.ones(a.shape, a.dtype) if checks.is_traced(a) else np.asarray(a), given
    )
    wait_for([send(jax.tree.map(lambda a: a[None], x), words[None], arrays, lambda _, *answer: answers.append(answer))])
    if causes := answers[0][1:]:
        raise ValueError(f"A trial call of the `blackbox` failed ({causes[0]}). Give its shapes as `returns`.")
    value, batch = answers[0][0]
    return jax.tree.map(lambda leaf: np.asarray(leaf)[(0,) * len(batch)], value)


def _on_host(send: Callable[..., Any], shapes: Tree, *given: Tree) -> Tree:
    """Each `vmap` has put an axis before every array, of length 1 where it did not map it."""
    (x, words, arrays), (outputs, structure) = jax.tree.map(np.asarray, given), trees.flatten(shapes)
    added = words.ndim - 1
    # Points share a batch only if they share their extras.
    lead, groups = (
        np.broadcast_shapes((1,) * added, *(leaf.shape[:added] for leaf in jax.tree.leaves(part)))
        for part in (given, arrays)
    )
    places = np.arange(np.prod(lead, dtype=int)).reshape(lead)
    results = [np.full((places.size, *output.shape), np.nan, output.dtype) for output in outputs]

    def start(group: tuple[int, ...]) -> Callable[[], None]:
        where = tuple(i if n > 1 else slice(None) for i, n in zip(group, groups, strict=True))
        rows = np.ravel(places[where])

        def stacked(leaf: np.ndarray) -> np.ndarray:
            return np.broadcast_to(leaf, lead + leaf.shape[added:])[where].reshape(len(rows), *leaf.shape[added:])

        def told(index: Any, answer: Any, cause: str | None = None) -> None:
            leaves = map(without_gaps, structure.flatten_up_to(answer[0]) if cause is None else ())
            for result, leaf in zip(results, leaves, strict=False):
                if np.shape(leaf) != (wanted := answer[1] + result.shape[1:]):
                    raise ValueError(f"The `blackbox` returned shape {np.shape(leaf)}, not {wanted}. See `returns`.")
                result[rows[index]] = leaf

        own = jax.tree.map(lambda leaf: np.broadcast_to(leaf, groups + leaf.shape[added:])[group], arrays)
        return send(jax.tree.map(stacked, x), stacked(words), own, told)

    wait_for(map(start, np.ndindex(groups)))
    return structure.unflatten(result.reshape(lead + result.shape[1:]) for result in results)
