"""Digests of a function's code and of the data that it holds, by where each was found. Nothing is called."""

import functools
import hashlib
import numbers
import os
import sys
import types
from collections.abc import Collection, Iterator, Mapping
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from jspsa._losses.host_function import HostFunction
from jspsa._measuring.recipe import Recipe
from jspsa._problem.jaxpr_key import is_library_code

_MOST_DEPTH, _MOST_PARTS, _MOST_ITEMS = 12, 400, 100_000
_NOT_THE_PROBLEM = ("max_evals", "workers", "batch_size")
_CODE = f"code in Python {sys.version_info.major}.{sys.version_info.minor}"

Fingerprint = dict[str, str]


def fingerprint(thing: Any, skip: Collection[Any] = ()) -> Fingerprint:
    """A part for each function, variable and attribute that `thing` reaches, but for the objects in `skip`."""
    seen = {id(other): other for other in skip}
    parts: Fingerprint = {}
    level = [("", thing)]
    for _ in range(_MOST_DEPTH):  # the nearest first, since there is room for only so many
        following: list[tuple[str, Any]] = []
        for path, node in level[: _MOST_PARTS - len(parts)]:
            if id(node) in seen:
                continue
            own, members = _opened(node)
            if members:
                seen[id(node)] = node
            parts["code " * path.endswith(_CODE) + _short(path)] = _short(own)
            following += [(f"{path}/{name}", member) for name, member in members.items()]
        level = following
    return parts


def unchanged(before: Fingerprint, after: Fingerprint) -> Fingerprint:
    """Without the parts that a run itself changes, such as a count of calls."""
    return {path: digest for path, digest in before.items() if after.get(path) == digest}


def changes(stored: Fingerprint, current: Fingerprint, same_layout: bool) -> set[str]:
    """Which of "code" and "data" differ, and "Python" if the code cannot be compared.

    Other versions of the libraries may hold their data in other places.
    """

    def kind(path: str) -> str:
        is_code = path.startswith("code ")
        if path in current:
            return "code" if is_code else "data"
        return "Python" if is_code else "data" if same_layout else ""

    return {kind(path) for path, digest in stored.items() if current.get(path) != digest} - {""}


def _short(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:12]


def _opened(node: Any) -> tuple[str, Mapping[Any, Any]]:
    """What stands for `node` itself, and its members."""
    attributes = _attributes(node)
    if isinstance(recipe := attributes.get("recipe"), Recipe):
        arguments = recipe.arguments()
        return recipe.factory.__name__, {name: arguments[name] for name in arguments if name not in _NOT_THE_PROBLEM}
    if isinstance(node, HostFunction):  # how it is run is no part of the problem
        return type(node).__name__, {name: attributes[name] for name in ("function", "args") if name in attributes}
    if isinstance(node, types.FunctionType):
        return node.__name__ if is_library_code(node.__code__) else "", _captured(node)
    if isinstance(node, types.MethodType):
        return "", {"function": node.__func__, "self": node.__self__}
    if isinstance(node, functools.partial):
        return "", {"function": node.func, **dict(enumerate(node.args)), **node.keywords}
    if isinstance(node, types.ModuleType | type | types.BuiltinFunctionType | np.ufunc):
        return node.__name__, {}
    if isinstance(node, Executor):
        return "", {}
    if (text := _as_text(node, iter(range(_MOST_ITEMS)))) is not None:
        return text, {}
    if isinstance(node, Mapping):
        return str(len(node)), {str(name): member for name, member in list(node.items())}
    if isinstance(node, list | tuple):
        return str(len(node)), dict(enumerate(node))
    if hasattr(type(node), "num_qubits"):  # Qiskit numbers its circuits as they are made
        attributes.pop("name", None)
    methods = {name: f for name, f in vars(type(node)).items() if isinstance(f, types.FunctionType)}
    return type(node).__name__, {name: f for name, f in methods.items() if not is_library_code(f.__code__)} | attributes


def _attributes(node: Any) -> dict[str, Any]:
    try:
        found = dict(object.__getattribute__(node, "__dict__"))
    except (AttributeError, TypeError):
        found = {}
    slots = (slot for kind in type(node).__mro__ for slot in vars(kind).values())
    for slot in slots:
        if isinstance(slot, types.MemberDescriptorType) and not slot.__name__.startswith("__"):
            try:
                found[slot.__name__] = slot.__get__(node)
            except AttributeError:  # it is not set
                continue
    return found


def _captured(function: types.FunctionType) -> dict[str, Any]:
    code, members = function.__code__, dict(function.__kwdefaults__ or {})
    members |= {f"default {place}": value for place, value in enumerate(function.__defaults__ or ())}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            members[name] = cell.cell_contents
        except ValueError:  # it is empty
            continue
    if is_library_code(code):
        return members
    codes = list(_nested(code))
    constants = [[constant for constant in c.co_consts if not isinstance(constant, types.CodeType)] for c in codes]
    members[_CODE] = [[c.co_code, c.co_names] for c in codes], constants
    names = (name for c in codes for name in c.co_names)
    return members | {name: function.__globals__[name] for name in names if name in function.__globals__}


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


def _as_text(node: Any, allowance: Iterator[int], depth: int = 0) -> str | None:
    """Plain data as text, or None for anything else."""
    if next(allowance, None) is None or depth > _MOST_DEPTH:
        return ""
    if node is None or node is Ellipsis or isinstance(node, str | bytes | bool | complex | range | slice):
        return repr(node)
    if isinstance(node, os.PathLike):
        return str(node)
    if isinstance(node, numbers.Real):  # 1 is 1.0, and 0.3 is the same in float32
        return str(int(node)) if abs(node) < 2**63 and node == int(node) else f"{float(node):.6g}"  # type: ignore[call-overload,operator]
    if isinstance(node, jax.Array):
        if node.is_deleted() or not node.is_fully_addressable:
            return ""
        node = np.asarray(jax.random.key_data(node) if jax.dtypes.issubdtype(node.dtype, jax.dtypes.prng_key) else node)
    if type(node).__module__.startswith("pandas") and hasattr(node, "to_numpy"):
        node = [node.to_numpy(), [list(map(str, axis)) for axis in getattr(node, "axes", ())]]
    if isinstance(node, np.ndarray | np.generic):
        if node.dtype != object and node.ndim:
            raw = np.ascontiguousarray(node).reshape(-1).view(np.uint8)
            return f"{node.shape}{hashlib.sha256(raw.data).hexdigest()}"
        node = node.tolist()
        return _as_text(node, allowance, depth + 1)
    if not isinstance(node, list | tuple | dict | set | frozenset):
        return None
    items = [_as_text(item, allowance, depth + 1) for item in list(node.items() if isinstance(node, dict) else node)]
    return None if None in items else str(items if isinstance(node, list | tuple) else sorted(map(str, items)))
