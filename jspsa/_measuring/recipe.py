"""The call that made a method or an estimator. Their closures can be neither pickled nor compared, but it can.

A gain that is given as a schedule is used as it is. `optax.inject_hyperparams` calls the factory with the schedule's
present value, which would pass for a number and be decayed; the schedule itself shows only in its call of `bind`.
"""

import copy
import functools
import inspect
import numbers
import typing
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np
import optax

from jspsa._core import checks
from jspsa._core.checks import warn
from jspsa._core.types import Schedule

P = ParamSpec("P")
T = TypeVar("T")


class Recipe(NamedTuple):
    factory: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def arguments(self) -> dict[str, Any]:
        """Every argument by name, the defaults too."""
        bound = inspect.signature(inspect.unwrap(self.factory)).bind(*self.args, **self.kwargs)
        bound.apply_defaults()
        return bound.arguments


class Reproducible:
    """An object that is pickled as its recipe, if a `@recipe` function made it."""

    recipe: Recipe | None = None

    def __reduce_ex__(self, protocol: Any) -> Any:
        if self.recipe is None:
            return super().__reduce_ex__(protocol)
        factory, args, kwargs = self.recipe
        return functools.partial(factory, *args, **kwargs), ()


class Transformation(Reproducible, optax.GradientTransformationExtraArgs):
    pass


def recipe(factory: Callable[P, T]) -> Callable[P, T]:
    """Let the method or estimator that `factory` returns remember the call."""
    signature = GainSignature.from_callable(factory)

    @functools.wraps(factory)
    def make(*args: P.args, **kwargs: P.kwargs) -> T:
        keywords = restore_schedules(kwargs)
        made: Any = factory(*args, **keywords)
        warn_of_unused_decay(signature, args, keywords)
        made = Transformation(*made) if isinstance(made, optax.GradientTransformation) else copy.copy(made)
        vars(made)["recipe"] = Recipe(make, args, keywords)
        if isinstance(made, Transformation):  # `optax.chain` keeps only the functions, and a checkpoint looks there
            made.update.__dict__["recipe"] = made.recipe
        return made

    make.__signature__ = signature  # type: ignore[attr-defined]
    return make


def name_of(method: Any) -> str | None:
    """That of the function that made it. A chain has none."""
    return made.factory.__name__ if (made := getattr(inspect.unwrap(method), "recipe", None)) else None


def as_value(thing: Any) -> Any:
    """A hashable value that decides all that `thing` computes. None if it holds a user's function or array."""
    if thing is None or isinstance(thing, bool | int | float | str | np.generic):
        return repr(thing)  # which tells 1 from 1.0 and True
    if type(thing) is tuple:
        parts = tuple(map(as_value, thing))
        return None if None in parts else parts
    if not isinstance(thing, Reproducible) or thing.recipe is None:
        return None
    factory, args, kwargs = thing.recipe
    arguments = as_value((args, tuple(kwargs.items())))
    return arguments and (factory, arguments)


_SCHEDULED = "_scheduled"
_DECAY_OF = {"A": "a", "alpha": "a", "gamma": "c", "growth": "weight"}


class _Arguments(inspect.BoundArguments):
    def apply_defaults(self) -> None:
        super().apply_defaults()
        parameters = self.signature.parameters
        gains = [name for name in self.arguments if Schedule in typing.get_args(parameters[name].annotation)]
        if scheduled := tuple(name for name in gains if not _is_number(self.arguments[name])):
            self.arguments[_SCHEDULED] = scheduled


class GainSignature(inspect.Signature):
    """A factory's signature, whose bound arguments also name the gains that are schedules."""

    def bind(self, /, *args: Any, **kwargs: Any) -> inspect.BoundArguments:
        return _Arguments(self, super().bind(*args, **kwargs).arguments)


def restore_schedules(keywords: dict[str, Any]) -> dict[str, Any]:
    """`keywords` with a constant schedule for each present value of an injected one."""
    keywords = dict(keywords)
    for name in keywords.pop(_SCHEDULED, ()):
        if _is_number(keywords[name]):
            keywords[name] = _constant(keywords[name])
    return keywords


def warn_of_unused_decay(signature: inspect.Signature, args: tuple[Any, ...], keywords: dict[str, Any]) -> None:
    given = dict(zip(signature.parameters, args, strict=False)) | keywords
    for name, gain in _DECAY_OF.items():
        if name not in given or not callable(given.get(gain)) or checks.is_traced(given[name]):
            continue
        # An injected default arrives rounded to the parameters' dtype.
        if not np.isclose(float(given[name]), [0, signature.parameters[name].default], rtol=0.01).any():
            message = f"`{name}` has no effect, since `{gain}` is a schedule and is used as it is."
            warn(f"{message} Put the decay in the schedule, or give `{gain}` as a number.")


def _is_number(value: Any) -> bool:
    return value is None or isinstance(value, numbers.Number | np.ndarray | jax.Array)


def _constant(value: Any) -> Callable[[Any], Any]:
    return lambda count: value
