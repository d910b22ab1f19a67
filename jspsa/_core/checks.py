"""Checks of arguments, and warnings. Traced values pass, since `optax.inject_hyperparams` hands numbers over so."""

import contextlib
import difflib
import inspect
import operator
import os
import warnings
from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np

from jspsa._core.memory import memory_limit

_MOST = 2**31 - 1  # counts are int32


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def number(name: str, value: Any, wanted: str = "a number", holds: Callable[[float], bool] = lambda _: True) -> None:
    """Require one finite real number for which `holds` is true."""
    if is_traced(value) and np.ndim(value) == 0:
        return
    if isinstance(value, str | bytes) or np.ndim(value) or np.iscomplexobj(value) or not hasattr(value, "__float__"):
        raise TypeError(f"`{name}` must be {wanted}, not {value!r}.")
    if not (np.isfinite(float(value)) and holds(float(value))):
        raise ValueError(f"`{name}` must be {wanted}, not {value}.")


def positive(name: str, value: Any) -> None:
    number(name, value, "a positive number", lambda x: x > 0)


def non_negative(name: str, value: Any) -> None:
    number(name, value, "zero or a positive number", lambda x: x >= 0)


def whole(name: str, value: Any, least: int = 1, *, cap: bool = False) -> int:
    """Return `value` as a Python int of at least `least`. It may set a shape, so it cannot be traced.

    One that is too large to count to is refused, unless it is a `cap`, which need never be reached.
    """
    _require_static(name, value)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        value = operator.index(value)
    except TypeError:
        raise TypeError(f"`{name}` must be a whole number, not {value!r}.") from None
    if value < least:
        raise ValueError(f"`{name}` must be at least {least}, not {value}.")
    if value > _MOST and not cap:
        raise ValueError(
            f"`{name}` is {value:,}, but can be at most {_MOST:,}, the limit of a count. Give a smaller one."
        )
    return min(value, _MOST)


def flag(name: str, value: Any) -> bool:
    """Return `value` as a Python bool. A string such as "False" would be true, so it is refused."""
    _require_static(name, value)
    if isinstance(value, str | bytes) or np.ndim(value) or value not in (True, False, None):
        raise TypeError(f"`{name}` must be True or False, not {value!r}.")
    return bool(value)


def one_of(name: str, value: Any, choices: Collection[Any]) -> None:
    _require_static(name, value)
    if value not in list(choices):
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def _require_static(name: str, value: Any) -> None:
    if is_traced(value):
        raise TypeError(
            f"`{name}` shapes the program, so it cannot be traced. Make it static: `static_argnames` in `jax.jit`, "
            "`static_args` in `optax.inject_hyperparams`."
        )


def fits_in_memory(what: str, size: int, remedy: str, *, spread: bool = False) -> None:
    """Refuse `size` bytes that cannot be held, before anything tries to.

    `spread` is for copies of the parameters, which may be sharded over all devices. A trace does not show if they are.
    """
    if size > (limit := memory_limit(spread)):
        raise ValueError(
            f"{what} would take {size / 2**30:,.1f} GiB of memory, and the limit here is "
            f"{limit / 2**30:,.1f} GiB. {remedy}"
        )


_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


def warn(message: str) -> None:
    """Warn at the line that called into this package. Python shows a warning once for each line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith((_PACKAGE, "<string>", contextlib.__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def nearest_name(name: Any, known: Collection[Any]) -> str:
    names = list(map(str, known))
    if close := difflib.get_close_matches(str(name), names, n=1, cutoff=0.5):
        return f"Did you mean `{close[0]}`?"
    return f"The names are {', '.join(f'`{name}`' for name in names[:12])}." if names else "Leave it out."
