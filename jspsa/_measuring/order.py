"""Catching blocks that are chained in the wrong order. Optax passes a gradient and a step in the same way.

Each block marks the arrays that it emits, by their identity, and the next reads the mark. That happens while Python
runs `update`, so it adds nothing to a compiled step. Optax's own transformations make new arrays and lose the mark;
for those a driver makes a dry run of the chain (see `dry_run`).
"""

import dataclasses
import enum
import weakref
from typing import Any, NamedTuple

import jax
import optax

from jspsa._core import trees
from jspsa._core.checks import warn
from jspsa._core.types import Method, Tree


class Kind(enum.Enum):
    NOTHING = "nothing"  # the zeros that a driver passes in, or what a method that measures takes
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


ESTIMATE = Role(Kind.NOTHING, Kind.GRADIENT)
METHOD = Role(Kind.NOTHING, Kind.STEP)
SEARCH = Role(Kind.NOTHING, Kind.STEP, own_points=True)
GAIN = Role(Kind.GRADIENT, Kind.STEP)
ON_STEP = Role(Kind.STEP, Kind.STEP)


class Mark(NamedTuple):
    kind: Kind | None
    by: str  # the block that gave the updates their kind
    unbroken: bool  # whether every transformation since a driver's zeros left a mark
    constraint: str | None = None  # a block so far whose effect must not be lost
    measured: bool = False
    own_points: bool = False
    params: int | None = None  # see `call`


@dataclasses.dataclass
class DryRun:
    """A `value_fn` at which each block only passes on, or turns, a slope of `sign` in every parameter."""

    sign: Any
    zeros: Tree  # stands for what a driver passes in
    seen: list[tuple[str, Role, Tree]] = dataclasses.field(default_factory=list)

    def through(self, name: str, role: Role, updates: Tree) -> Tree:
        if updates is not self.zeros:
            self.seen.append((name, role, updates))
        elif role.takes is not Kind.NOTHING:
            return updates
        if role.takes is Kind.NOTHING:
            self.seen.append((name, Role(), None))
            slope = self.sign if role.emits is Kind.GRADIENT else -self.sign
            return jax.tree.map(lambda leaf: jax.numpy.full_like(leaf, slope), updates)
        return trees.cast_like(trees.scaled(-1.0, updates), updates) if role is GAIN else updates


_marks: dict[int, tuple[list[weakref.ref[Any]], Mark]] = {}


def put_mark(updates: Tree, mark: Mark) -> None:
    leaves = jax.tree.leaves(updates)
    if leaves and all(isinstance(leaf, jax.Array) for leaf in leaves):
        key = id(leaves[0])
        _marks[key] = [weakref.ref(leaf, lambda _: _marks.pop(key, None)) for leaf in leaves], mark


def read_mark(updates: Tree, *, remove: bool = True) -> Mark | None:
    leaves = jax.tree.leaves(updates)
    references, mark = _marks.get(id(leaves[0]), ([], None)) if leaves else ([], None)
    if list(map(id, leaves)) != [id(reference()) for reference in references]:
        return None
    if remove and leaves:
        _marks.pop(id(leaves[0]), None)
    return mark


def block(name: str, role: Role, inner: optax.GradientTransformation) -> Method:
    """`inner`, which checks what comes before it in a chain, and tells what comes after."""
    inner = optax.with_extra_args_support(inner)

    def update(updates: Tree, state: Any, params: Tree = None, **extras: Any) -> tuple[Tree, Any]:
        idle = role.needs_bounds and extras.get("lower") is None and extras.get("upper") is None
        own = Role() if idle else role
        if isinstance(dry_run := extras.get("value_fn"), DryRun):
            return dry_run.through(name, own, updates), state
        before = read_mark(updates)
        # A loop may pass a method its own last updates, as something to ignore.
        if before is not None and (role.takes is not Kind.NOTHING or before.params == call(params)):
            _check(name, own, before)
        result, state = inner.update(updates, state, params, **extras)
        if before is not None or _differ(result, updates):  # never mark a caller's own arrays
            put_mark(result, _next_mark(name, own, before)._replace(params=call(params)))
        return result, state

    return optax.GradientTransformationExtraArgs(inner.init, update)


def call(params: Tree) -> int:
    """What the blocks of one call of `update` have in common."""
    return id(next(iter(jax.tree.leaves(params)), None))


def _differ(first: Tree, second: Tree) -> bool:
    return list(map(id, jax.tree.leaves(first))) != list(map(id, jax.tree.leaves(second)))


def _next_mark(name: str, role: Role, before: Mark | None) -> Mark:
    mark = before or Mark(None, name, unbroken=False)
    if role.takes is Kind.NOTHING:
        return Mark(role.emits, name, mark.unbroken, measured=True, own_points=role.own_points)
    if role.emits not in (None, mark.kind):
        mark = mark._replace(kind=role.emits, by=name)
    return mark._replace(constraint=name) if role.constrains else mark


def _check(name: str, role: Role, before: Mark) -> None:
    if role.takes is Kind.NOTHING and before.constraint is not None:
        raise ValueError(f"{ignores(name, f'`{before.constraint}`')} {right_chain(before.constraint)}")
    if role.takes is Kind.NOTHING and before.kind is not Kind.NOTHING:
        warn(f"{ignores(name, f'`{before.by}`')} {right_chain(name)}")
    elif role.takes is not None and before.kind not in (None, Kind.NOTHING, role.takes):
        misplaced(name, role, f"`{before.by}`")
    if role.constrains and before.own_points:
        message = f"`{before.by}` keeps its own points, so `{name}` changes only the answer, and not the search."
        warn(f"{message} Add a penalty to the loss, or use `spsa`.")


def ignores(name: str, earlier: str) -> str:
    return f"`{name}` measures the loss and ignores its incoming updates, so {earlier} before it has no effect."


def misplaced(name: str, role: Role, earlier: str) -> None:
    """Refuse, or warn of, a block that was given the other kind of updates."""
    takes, given = ("gradient", "step") if role.takes is Kind.GRADIENT else ("step", "gradient")
    message = f"`{name}` acts on a {takes}, but gets a {given} from {earlier}. {right_chain(name)}"
    if not role.lenient:
        raise ValueError(message)
    warn(message)


def right_chain(name: str) -> str:
    estimate, gain = "jspsa.estimate_gradient(c)", "jspsa.robbins_monro(a)"
    if name == "average_iterates":
        return f"Write `jspsa.average_iterates(optax.chain({estimate}, {gain}))`, or wrap a named method."
    if name in ("robbins_monro", "kesten"):
        return f"Write `optax.chain({estimate}, jspsa.{name}(a))`: a named method has a step gain of its own."
    if name == "add_penalty":
        return f"Write `optax.chain({estimate}, jspsa.add_penalty(...), {gain})`, or end with an Optax optimizer."
    if name in ("project", "block_by_size", "block_by_loss", "keep_in_bounds"):
        return f"Write `optax.chain({estimate}, {gain}, jspsa.{name}(...))`, or put it after a named method."
    return (
        f"A chain has one estimate, then changes to the gradient, one step gain, and changes to the step, as in "
        f"`optax.chain({estimate}, optax.clip(1.0), {gain})`. A named method is the estimate and the gain in one."
    )
