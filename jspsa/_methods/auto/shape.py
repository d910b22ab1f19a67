"""The shape of `auto`'s probes, which it learns so that the loss curves alike along all of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from jspsa._core import trees
from jspsa._core.types import Array, Tree
from jspsa._core.xla import materialize

_MOST_MIXED = 20  # parameters; with more, a run is too short to learn p² numbers
_MOST_STRETCH = 5.0  # as a logarithm; a direction that the loss ignores would grow without end
_MOST_MIXING = 15.0  # likewise, as the matrix's Frobenius norm


class Shape(NamedTuple):
    """A standard normal draw z becomes the probe `exp(stretch) * (mixing @ z)`. Neither factor changes volumes."""

    stretch: Tree
    mixing: Array | None  # None for many parameters

    @classmethod
    def round(cls, like: Tree) -> "Shape":
        p = trees.size(like)
        return cls(trees.zeros(like), jnp.eye(p, dtype=trees.working_dtype(like)) if 1 < p <= _MOST_MIXED else None)

    def probe(self, draw: Tree) -> Tree:
        if self.mixing is not None:
            draw = trees.unravel(jnp.sum(self.mixing * trees.ravel(draw)[None], axis=1), draw)
        return jax.tree.map(lambda s, z: jnp.exp(s) * z, self.stretch, draw)

    def learn(self, draw: Tree, surprise: Array, count: Array) -> "Shape":
        """Narrow along a `draw` whose pair rose more than usual, by `surprise`, and widen along one that rose less.

        The rise varies with z zᵀ in proportion to the curvature. With many parameters that signal is weak, and the
        rates are lower.
        """
        p = trees.size(draw)
        change = materialize(surprise * 0.2 * min(1, 10 / p**0.5) / jnp.sqrt(count.astype(surprise.dtype) + 100))
        stretch = trees.add(self.stretch, jax.tree.map(lambda z: -(z**2), draw), change)
        centre = jnp.asarray(optax.tree.sum(stretch)) / p
        stretch = jax.tree.map(lambda s: jnp.clip(s - centre.astype(s.dtype), -_MOST_STRETCH, _MOST_STRETCH), stretch)
        return Shape(stretch, None if self.mixing is None else _mixed(self.mixing, trees.ravel(draw), change * 5 / p))


def _mixed(mixing: Array, z: Array, change: Array) -> Array:
    """`mixing @ expm(change * (|z|² I / p - z zᵀ))`, unless that stretches too far."""
    square = jnp.sum(z**2)
    along = change.astype(z.dtype) * square
    pull, growth = materialize((jnp.exp(-along) - 1) / square), materialize(jnp.exp(along / len(z)))
    new = (mixing + pull * jnp.outer(jnp.sum(mixing * z[None], axis=1), z)) * growth
    return jnp.where(jnp.sum(new**2) < _MOST_MIXING**2, new, mixing)
