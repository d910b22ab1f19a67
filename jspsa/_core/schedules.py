"""A gain that is given as a schedule is used as it is, also through `optax.inject_hyperparams`.

That wrapper calls the factory with each schedule's present value, which would pass for a number and be decayed. The
one place where the schedule itself shows is the wrapper's call of `bind` on the factory's signature.
"""

import inspect
import numbers
import typing
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jspsa._core import checks
from jspsa._core.types import Schedule
from jspsa._core.warn import warn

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
