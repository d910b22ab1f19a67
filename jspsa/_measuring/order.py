"""What each block of a chain takes and emits. Optax passes a gradient and a step in the same way, so a driver asks."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jspsa._core import trees
from jspsa._core.types import Array, Method, Tree


class Kind(enum.Enum):
    NOTHING = "nothing"  # what a method that measures takes
    GRADIENT = "gradient"
    STEP = "step"


class Role(NamedTuple):
    """What a block takes and emits. None is either kind, and the same kind."""

    takes: Kind | None = None
    emits: Kind | None = None
    lenient: bool = False  # given the other kind, it may still be what was meant
    constrains: bool = False  # without its effect the answer is that of another problem
    needs_bounds: bool = False  # without `lower` or `upper` it does nothing
    own_points: bool = False  # it does not go on from where later blocks put the parameters
    wraps: bool = False  # it moves the parameters elsewhere than the blocks inside it


ESTIMATE = Role(Kind.NOTHING, Kind.GRADIENT)
METHOD = Role(Kind.NOTHING, Kind.STEP)
SEARCH = Role(Kind.NOTHING, Kind.STEP, own_points=True)
GAIN = Role(Kind.GRADIENT, Kind.STEP)
ON_STEP = Role(Kind.STEP, Kind.STEP)


@dataclasses.dataclass
class DryRun:
    """A `value_fn` with a slope of `sign` in every parameter, at which each block only passes that on, or turns it.

    Attributes:
        seen: Each block's name and role, and the updates that it got.
    """

    sign: Any
    seen: list[tuple[str, Role, Tree]] = dataclasses.field(default_factory=list)

    def __call__(self, params: Tree, **extras: Any) -> Array:
        return self.sign * jnp.sum(trees.ravel(params))

    def through(self, name: str, role: Role, updates: Tree) -> Tree:
        self.seen.append((name, role, updates))
        if role.takes is Kind.NOTHING:
            slope = self.sign if role.emits is Kind.GRADIENT else -self.sign
            return jax.tree.map(lambda leaf: jnp.full_like(leaf, slope), updates)
        return trees.cast_like(trees.scaled(-1.0, updates), updates) if role is GAIN else updates


def block(name: str, role: Role, inner: optax.GradientTransformation) -> Method:
    """`inner`, which tells a dry run its role."""
    inner = optax.with_extra_args_support(inner)

    def update(updates: Tree, state: Any, params: Tree = None, **extras: Any) -> tuple[Tree, Any]:
        if isinstance(dry_run := extras.get("value_fn"), DryRun):
            idle = role.needs_bounds and extras.get("lower") is None
            return dry_run.through(name, Role() if idle else role, updates), state
        return inner.update(updates, state, params, **extras)

    update.role = role  # type: ignore[attr-defined]
    return optax.GradientTransformationExtraArgs(inner.init, update)
