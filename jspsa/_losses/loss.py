"""How a function that is measured is called."""

import abc
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core.types import Array, Loss, Tree


class Signature(NamedTuple):
    """What a function takes after its points."""

    names: frozenset[str] = frozenset()
    required: frozenset[str] = frozenset()
    takes_all: bool = False

    @classmethod
    def of(cls, function: Loss, points: int) -> "Signature":
        try:
            parameters = list(inspect.signature(function).parameters.values())
        except (TypeError, ValueError):  # some built-in functions have no signature
            return cls()
        positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
        named = positional[points:] + [p for p in parameters if p.kind is p.KEYWORD_ONLY]
        return cls(
            frozenset(p.name for p in named if p.kind is not p.POSITIONAL_ONLY),
            frozenset(p.name for p in named if p.default is p.empty),
            any(p.kind is p.VAR_KEYWORD for p in parameters),
        )

    def pick(self, offered: Mapping[str, Any], remedy: str) -> dict[str, Any]:
        """The offered keywords that the function takes."""
        if missing := sorted(self.required - (offered.keys() & self.names)):
            raise TypeError(f"The loss requires `{missing[0]}`, which nothing supplies. {remedy}")
        return {name: value for name, value in offered.items() if self.takes_all or name in self.names}


class Wrapped(abc.ABC):
    """A function whose own signature does not show what is inside."""

    @abc.abstractmethod
    def is_seeded(self, points: int) -> bool:
        """Whether equal keys give it equal noise."""

    @abc.abstractmethod
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Call the plain function."""

    def trace(self, points: tuple[Tree, ...], key: Array) -> Array:
        """One measurement inside a JAX program."""
        raise TypeError("A `blackbox` cannot run inside `update`. Give it to `minimize` or `study`, or use `AskTell`.")


def is_seeded(function: Loss, points: int) -> bool:
    if isinstance(function, Wrapped):
        return function.is_seeded(points)
    signature = Signature.of(function, points)
    return signature.takes_all or "key" in signature.names


def call(
    function: Loss, points: tuple[Tree, ...], key: Array, extras: Mapping[str, Any], read: Callable[[Any], Any]
) -> Any:
    """One measurement of a JAX function, checked by `read`, in the widest float type that is enabled."""
    if isinstance(function, Wrapped):
        return function.trace(points, key)
    remedy = "Name its random key `key`, and pass other arguments as extras (`extras={...}` in a driver)."
    keywords = Signature.of(function, len(points)).pick({**extras, "key": key}, remedy)
    try:
        value = function(*points, **keywords)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            "JAX cannot trace the loss. Write it with `jax.numpy` and without Python branches on its arguments, "
            "or wrap it as `jspsa.blackbox(loss)` and give that to `minimize` or `study`."
        ) from error
    value, dtype = read(value), jnp.result_type(float)
    return (jnp.asarray(value[0], dtype), value[1]) if isinstance(value, tuple) else jnp.asarray(value, dtype)


def check_value(value: Any, shape: tuple[int, ...] = ()) -> None:
    """Refuse what is not a real scalar, or for a batch, that many of them."""
    wanted = f"{shape[0]} real numbers, one for each point" if shape else "one real number"
    dtype = np.dtype(type(value)) if isinstance(value, int | float | complex) else getattr(value, "dtype", None)
    if dtype is None or not (dtype == np.bool_ or jnp.issubdtype(dtype, jnp.number)):
        found = "None" if value is None else f"a {type(value).__name__}"
        raise TypeError(f"The loss must return {wanted}, but it returned {found}. Return the scalar value alone.")
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError(f"The loss must return {wanted}, but it returned a complex one. Take its real part or `abs`.")
    if np.shape(value) != shape:
        raise ValueError(
            f"The loss must return {wanted}, but it returned shape {np.shape(value)}. "
            "Reduce each measurement to a scalar, with a sum or a mean."
        )
