"""The random numbers of a step, derived from the caller's key, the step count and a tag.

With a cheap loss, Threefry would be most of a step. So keys are folded, and signs and normals are drawn, with a short
integer hash, 32 signs to a word. A loss and any other sampler get ordinary Threefry keys.
Stored runs resume on these streams: a change to them is a change of format.
"""

import itertools
import math
import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jspsa._core import trees
from jspsa._core.packing import Scalars
from jspsa._core.types import Array, Tree
from jspsa._core.xla import materialize

_WORD = np.uint32


def _mix(x: Any) -> Any:
    """A bijection on 32 bits with near-ideal avalanche; the constants are from Wellons's hash-prospector project."""
    x = (x ^ (x >> _WORD(16))) * _WORD(0x21F0AAAD)
    x = (x ^ (x >> _WORD(15))) * _WORD(0x735A2D97)
    return x ^ (x >> _WORD(15))


def _word(value: Any) -> Array:
    return jnp.asarray(value).astype(_WORD)


def as_key(key: Any) -> Array:
    """One typed key, from a typed key or a `PRNGKey` array."""
    dtype, shape = getattr(key, "dtype", None), np.shape(key)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == _WORD and shape in ((2,), (4,)):
        return jax.random.wrap_key_data(key, impl="threefry2x32" if shape == (2,) else "rbg")
    found = repr(key) if dtype is None else f"an array of shape {shape} and dtype {dtype}"
    raise TypeError(f"`key` must be one JAX key, such as `jax.random.key(0)`, not {found}.")


class Seed(NamedTuple):
    """Sixty-four random bits. Use a seed for one draw or one batch of measurements, and `fold` it for another."""

    high: Array
    low: Array

    @classmethod
    def of(cls, key: Any) -> "Seed":
        high, low, *rest = jax.random.key_data(as_key(key))
        for word in rest:
            high, low = low, high ^ _mix(word + low)
        return cls(high, low)

    def fold(self, tag: str, count: Any = 0) -> "Seed":
        """An independent seed for each tag and count."""
        label = _WORD(zlib.crc32(tag.encode()))
        high = self.high ^ _mix(_word(count) + label)
        low = self.low ^ _mix(_word(count) ^ ~label)
        low = low + _mix(high)
        high = high + _mix(low ^ label)
        return type(self)(materialize(high), materialize(low + _mix(high)))

    def key(self, index: Any = 0) -> Array:
        """A JAX key for each index. They are neighbours, which Threefry is built to make independent."""
        return jax.random.wrap_key_data(jnp.stack([self.high, self.low + _word(index)]), impl="threefry2x32")

    def bits(self, counter: Any) -> Array:
        """A random uint32 for each entry of `counter`."""
        return _mix(_mix(self.high + _word(counter)) ^ self.low)

    def signs(self, like: Tree, row: Any = 0) -> Tree:
        """A tree of independent ±1, one for each `row`."""
        leaves, structure = jax.tree.flatten(like, lambda node: isinstance(node, Scalars))
        *starts, words_per_row = itertools.accumulate(map(_word_count, leaves), initial=0)
        first = _word(row) * _WORD(words_per_row)
        return jax.tree.unflatten(structure, map(self._signs, (first + _WORD(start) for start in starts), leaves))

    def _signs(self, first: Array, leaf: Any) -> Any:
        if isinstance(leaf, Scalars):  # each has a word of its own, as it would alone
            signs = _top_as_sign(self.bits(first + lax.iota(_WORD, leaf.count)))
            return Scalars(signs.astype(trees.working_dtype(leaf)), leaf.count)
        *lead, length = _rows(np.shape(leaf))
        shape = (*lead, math.ceil(length / 32))
        words = materialize(self.bits(first + lax.iota(_WORD, math.prod(shape)).reshape(shape)))
        spread = (*shape, min(length, 32))
        bits = words[..., None] << lax.broadcasted_iota(_WORD, spread, len(shape))
        bits = bits.reshape(*lead, math.prod(spread[-2:]))[..., :length].reshape(np.shape(leaf))
        return _top_as_sign(bits).astype(trees.working_dtype(leaf))

    def sign_parts(self, sizes: Sequence[int], row: Any = 0) -> list[Array]:
        """The float32 `signs` of one long vector, cut into parts. Each is drawn where it lies, so none is copied."""
        first, parts = _word(row) * _WORD(math.ceil(sum(sizes) / 32)), []
        for start, size in zip(itertools.accumulate(sizes, initial=0), sizes, strict=False):
            places = _WORD(start) + lax.iota(_WORD, size)
            parts.append(_top_as_sign(self.bits(first + (places >> _WORD(5))) << (places & _WORD(31))))
        return parts

    def normals(self, size: int, row: Any = 0) -> Array:
        """A float32 vector of standard normal draws, one for each `row`."""
        return materialize(normal_quantile(self.fold("normals", row).bits(lax.iota(_WORD, size))))

    def draw(self, sampler: Callable[..., Array], like: Tree, row: Any = 0) -> Tree:
        """A tree from `sampler(key, shape, dtype)`. It is drawn in float32, so that every precision gets one run."""
        key = Seed(~self.high, self.low).key(row)
        return trees.unravel(sampler(key, (trees.size(like),), jnp.float32), like)


def integer_seeds(words: Any, dtype: Any = np.int64) -> Any:
    """A seed below 2**31, which any simulator takes, for each key's two words."""
    return (_mix(_mix(words[..., 1]) ^ words[..., 0]) >> _WORD(1)).astype(dtype)


@jax.jit  # `one_magnitude` knows it by its name
def _top_as_sign(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits & _WORD(1 << 31) | np.float32(1).view(_WORD), jnp.float32)


def _rows(shape: tuple[int, ...]) -> tuple[int, ...]:
    """`shape` with its last axes merged until they fill a word. The others stay, and so does their sharding."""
    shape = shape or (1,)
    while len(shape) > 1 and shape[-1] < 32:
        shape = (*shape[:-2], shape[-2] * shape[-1])
    return shape


def _word_count(leaf: Any) -> int:
    if isinstance(leaf, Scalars):
        return leaf.count
    *lead, length = _rows(np.shape(leaf))
    return math.prod(lead) * math.ceil(length / 32)


def normal_quantile(bits: Array) -> Array:
    """The normal quantile for the top 24 bits as a signed fraction, to 2 parts in 100,000.

    As in Giles (2011), √2 erfinv(x) / x is smooth in -log(1 - x²). One rational function, a minimax fit, spans it.
    """
    x = ((lax.bitcast_convert_type(bits, jnp.int32) >> 7) | 1).astype(jnp.float32) * 2.0**-24
    w = -_log2((1 - x) * (1 + x))
    above = ((0.0026159139 * w + 0.036479213) * w + 0.29387532) * w + 1.253328
    below = ((0.00013549079 * w + 0.0133147) * w + 0.053005103) * w + 1
    return x * above / below


def _log2(value: Array) -> Array:
    bits = lax.bitcast_convert_type(value, jnp.int32)
    exponent = (bits - np.float32(0.5**0.5).view(np.int32)) >> 23
    rest = lax.bitcast_convert_type(bits - (exponent << 23), jnp.float32)  # within a factor √2 of 1
    s = (rest - 1) / (rest + 1)
    return exponent.astype(jnp.float32) + s * (2 + s * s * (2 / 3 + s * s * (2 / 5))) * (1 / math.log(2))
