"""The call that made a method or an estimator. Their closures can be neither pickled nor compared, but it can."""

import copy
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np
import optax

from jspsa._core.schedules import GainSignature, restore_schedules, warn_of_unused_decay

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
