"""What was built for recent jobs, so that an equal job traces and compiles nothing."""

import collections
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from jspsa._core.types import Tree

T = TypeVar("T")


class Cache:
    """The latest few results, by the types of a tree's arrays, all that is static in it, and JAX's settings."""

    def __init__(self, size: int = 32) -> None:
        self._size, self._lock = size, threading.Lock()
        self._kept: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()

    def get(self, build: Callable[[], T], tree: Tree, *options: Hashable) -> T:
        leaves, structure = jax.tree.flatten(tree)
        key = (structure, tuple(map(jax.typeof, leaves)), options, tuple(jax.config.values.values()))
        with self._lock:
            found = self._kept.pop(key, None)
        if found is None:
            found = build()
        with self._lock:
            self._kept[key] = found
            while len(self._kept) > self._size:
                self._kept.popitem(last=False)
        return found
