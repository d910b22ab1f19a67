"""A value that is kept as a shared array plus a sum of outer products."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp

from jspsa._core import trees
from jspsa._core.types import Array


@dataclasses.dataclass(frozen=True, eq=False)
class Factored:
    """`base + expand(factors)`, or without factors, a plain array.

    Attributes:
        base: The part that probes share, if there are factors.
        factors: Each has the axes of `base`, most of length 1, and then one for the terms of the sum.
        leaves: The names of the parameters of which this is a rearrangement.
        varies: Whether `base` differs among probes. It guides only the speed, never the result.
        shadow: For `per_example`: the same value as a function of the parameters, until it has been probed.
    """

    base: Any
    factors: tuple[Array, ...] = ()
    leaves: frozenset[str] = frozenset()
    varies: bool = False
    shadow: Any = None

    @property
    def shape(self) -> tuple[int, ...]:
        return getattr(self.base, "shape", ())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_shared(self) -> bool:
        return not (self.varies or self.factors)

    @property
    def is_compact(self) -> bool:
        """Whether keeping the factors apart saves anything."""
        return all(math.prod(factor.shape[:-1]) < self.size for factor in self.factors)

    def built(self) -> "Factored":
        """The same value as a plain array."""
        if not self.factors:
            return self
        total = trees.widen(self.base) + expand(self.factors)
        return Factored(total.astype(self.base.dtype), (), self.leaves, varies=True)

    def becomes(self, base: Array, factors: Iterable[Array]) -> "Factored":
        """Another rearrangement of the same leaves."""
        dtype = trees.working_dtype(base)
        return dataclasses.replace(self, base=base, factors=_merged([factor.astype(dtype) for factor in factors]))


def product(factors: Iterable[Array]) -> Array:
    return functools.reduce(jnp.multiply, factors)


def expand(factors: Iterable[Array]) -> Array:
    """The sum of outer products, as elementwise arithmetic that XLA can fuse into whatever reads it."""
    factors = list(factors)
    terms = max(factor.shape[-1] for factor in factors)
    if terms > FEW_TERMS:
        return jnp.sum(product(factors), axis=-1)
    return functools.reduce(jnp.add, [product(factor[..., term] for factor in factors) for term in range(terms)])


FEW_TERMS = 8  # beyond these, a matrix product is faster than a sum of outer products


def long_axes(shape: tuple[int, ...]) -> set[int]:
    return {axis for axis, length in enumerate(shape) if length != 1}


def spanned(factor: Array) -> set[int]:
    """The axes along which a factor changes."""
    return long_axes(factor.shape[:-1])


def _merged(factors: list[Array]) -> tuple[Array, ...]:
    """The same product, with each factor taken into one that spans its axes, in the order of the axes."""
    kept: list[Array] = []
    for factor in sorted(factors, key=lambda factor: -len(spanned(factor))):
        host = next((place for place, other in enumerate(kept) if spanned(factor) <= spanned(other)), None)
        if host is None:
            kept.append(factor)
        else:
            kept[host] *= factor
    terms = max((factor.shape[-1] for factor in kept), default=1)
    kept.sort(key=lambda factor: sorted(spanned(factor)))
    return tuple(jnp.broadcast_to(factor, (*factor.shape[:-1], terms)) for factor in kept)
