"""A hashable key that two jaxprs share only if they compute the same. Where that is in doubt, they do not share it."""

import dataclasses
import functools
import hashlib
import os
import sysconfig
import types
import weakref
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_JAX = os.path.dirname(jax.__file__) + os.sep
_DERIVATIVE_RULES = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"})  # nothing differentiates a loss
_MOST_DEPTH = 12
_known: weakref.WeakKeyDictionary[Any, tuple[Hashable, list[Any]]] = weakref.WeakKeyDictionary()


def is_library_code(code: types.CodeType) -> bool:
    return code.co_filename.startswith((*_LIBRARIES, "<frozen"))


class _Same:
    """Equal only for one object, which it keeps alive so that its id is not used again."""

    def __init__(self, thing: Any) -> None:
        self.thing = thing

    def __hash__(self) -> int:
        return id(self.thing)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.thing is other.thing


def jaxpr_key(jaxpr: Any) -> Hashable:
    # A NumPy array deep inside, as in a `jit` in a `scan`, is compiled in, and may since have been changed in place.
    key, arrays = _structure(jaxpr)
    return key, *(hashlib.sha1(np.asarray(array).tobytes(), usedforsecurity=False).digest() for array in arrays)


def _structure(jaxpr: Any) -> tuple[Hashable, list[Any]]:
    """The part of the key that cannot change, and the NumPy arrays that are held at any depth."""
    if (known := _known.get(jaxpr)) is not None:
        return known
    numbers: dict[Any, int] = {}
    arrays: list[Any] = []

    def defined(variables: Any) -> tuple[Any, ...]:
        for variable in variables:
            numbers[variable] = len(numbers)
        return tuple(variable.aval for variable in variables)

    def used(atoms: Any) -> tuple[Any, ...]:
        arrays.extend(a.val for a in atoms if isinstance(a, Literal) and isinstance(a.val, np.ndarray))
        return tuple((a.aval, np.asarray(a.val).tobytes()) if isinstance(a, Literal) else numbers[a] for a in atoms)

    parts = [defined([*jaxpr.constvars, *jaxpr.invars])]
    for equation in jaxpr.eqns:
        ignored = _DERIVATIVE_RULES if equation.primitive.name in ("custom_jvp_call", "custom_vjp_call") else ()
        params = tuple((name, _key(value, arrays)) for name, value in equation.params.items() if name not in ignored)
        parts.append((equation.primitive, used(equation.invars), params, equation.ctx, defined(equation.outvars)))
    key = (*parts, used(jaxpr.outvars))
    known = _known[jaxpr] = key, list({id(array): array for array in arrays}.values())
    return known


def _key(thing: Any, arrays: list[Any], depth: int = 0) -> Any:
    """The key of an operation's parameter. A callback is one, and a trace makes its wrappers anew."""
    if thing is None or isinstance(thing, str | int):
        return thing
    inner = functools.partial(_key, arrays=arrays, depth=depth + 1)
    if isinstance(thing, Jaxpr | ClosedJaxpr):
        (key, held), constants = _structure(getattr(thing, "jaxpr", thing)), getattr(thing, "consts", ())
        arrays.extend([*held, *(c for c in constants if hasattr(c, "__array__") and not isinstance(c, jax.Array))])
        return key, tuple(map(_Same, constants))
    if depth > _MOST_DEPTH or isinstance(thing, jax.Array | np.ndarray):
        return _Same(thing)
    if isinstance(thing, types.FunctionType):
        return _function_key(thing, inner)
    if isinstance(thing, functools.partial):
        return inner(thing.func), *map(_Same, (*thing.args, *thing.keywords.values())), *thing.keywords
    if type(thing).__module__.startswith(("jax.", "jaxlib.")):
        if dataclasses.is_dataclass(thing):
            return type(thing), tuple(inner(getattr(thing, field.name)) for field in dataclasses.fields(thing))
    elif callable(thing) and not isinstance(thing, types.MethodType | types.BuiltinMethodType):
        return _Same(thing)  # a callback that equals another need not do the same
    if isinstance(thing, tuple | list):
        return type(thing), tuple(map(inner, thing))
    if isinstance(thing, Mapping):
        return tuple((name, inner(value)) for name, value in thing.items())
    try:
        hash(thing)
    except TypeError:
        return _Same(thing)
    return type(thing), thing


def _function_key(function: types.FunctionType, inner: Callable[[Any], Any]) -> Hashable:
    cells: Any = function.__closure__ or ()
    defaults = (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values())
    if not function.__code__.co_filename.startswith(_JAX):  # any other may read or write what it captured later
        return function.__code__, *map(_Same, (function.__globals__, *cells, *defaults))
    try:
        captured = [cell.cell_contents for cell in cells]
    except ValueError:  # a cell is empty
        return _Same(function)
    return function.__code__, *map(inner, (*captured, *defaults))
