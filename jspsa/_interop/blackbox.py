"""A loss from any Python function of NumPy values."""

import copy
import dataclasses
import functools
import pickle
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from jspsa._core import checks, trees
from jspsa._core.checks import warn
from jspsa._core.keys import integer_seeds
from jspsa._core.types import Loss, Tree
from jspsa._interop.dask import fetch, holds_future, is_dask
from jspsa._interop.tasks import Policy, Tasks, launch
from jspsa._interop.workers import Task
from jspsa._losses.host_function import Calls, HostFunction, Read, Told
from jspsa._losses.loss import Signature

_SOURCES_OF_NOISE = frozenset({"seed", "rng", "key"})


def blackbox(
    fn: Loss,
    *,
    executor: Executor | None = None,
    batched: bool = False,
    max_batch: int | None = None,
    retries: int = 0,
    timeout: float | None = None,
    catch: type[Exception] | tuple[type[Exception], ...] = (),
) -> Loss:
    """Make a loss for `minimize` and `study` from any Python function of NumPy values.

    Python numbers and float64 arrays in `x0`, and all values, keep float64 precision, and the result holds NumPy
    arrays. A function that names `seed` gets an int, `rng` a NumPy generator, and `key` a JAX key. Each comes from the
    measurement's key, so the run does not depend on the order in which measurements finish.
    NaN, a masked value or pandas' NA is a failed measurement. An exception reaches you as itself, with the result so
    far as `partial_result`.

    Args:
        fn: `fn(x)`, with `x` structured like `x0`. It gets the driver's `extras` that it names. A dict comes with its
            keys sorted, so read it by name; an `OrderedDict` keeps its own order.
        executor: Any `concurrent.futures` executor, such as a Dask client's `get_executor()`. All measurements
            of a step that do not depend on one another, across replicates too, go to it together.
        batched: Call `fn` once for all those, with the points stacked on a leading axis. It returns a value for each,
            and gets an array for `seed`, a list for `rng` and an array for `key`.
        max_batch: The most points in one such call. A larger batch is split, and its parts go out together.
        retries: How often to call again, with the same seed, after an exception, a timeout or a worker's death.
            Once there has been a good output, one that cannot be read, as of the wrong length, is a `ValueError`.
        timeout: Seconds that a call may run, its wait for a worker aside. A late call counts as failed. It is
            abandoned, not killed.
        catch: Exceptions that count as failed measurements, once the retries are used up.

    Examples:
        >>> import numpy as np, jspsa
        >>> def simulate(x, rng):
        ...     return np.sum((x - 1) ** 2) + rng.normal(scale=0.01)
        >>> result = jspsa.minimize(jspsa.blackbox(simulate), [0.0, 0.0], jspsa.spsa(a=0.3, c=0.5), key=0, steps=100)
        >>> result.x.round(1).tolist()
        [1.0, 1.0]
    """
    if not callable(fn):
        raise TypeError(f"`fn` must be a function of the parameters, not {fn!r}.")
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"`executor` must be a `concurrent.futures.Executor`, not {executor!r}. "
            "For Dask, give `client.get_executor()`."
        )
    if timeout is not None:
        checks.positive("timeout", timeout)
    caught = catch if isinstance(catch, tuple) else (catch,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in caught):
        raise TypeError(f"`catch` must be an exception class or a tuple of them, such as `Exception`, not {catch!r}.")
    batched = checks.flag("batched", batched)
    if max_batch is not None and not batched:
        raise ValueError("`max_batch` caps the points in one call, so it needs `batched=True`.")
    max_batch = None if max_batch is None else checks.whole("max_batch", max_batch, cap=True)
    return BlackBox(
        fn, batched, Policy(executor, checks.whole("retries", retries, 0, cap=True), timeout, caught), max_batch
    )


@dataclasses.dataclass(frozen=True)
class BlackBox(HostFunction):
    function: Loss
    batched: bool
    policy: Policy
    max_batch: int | None = None
    args: tuple[Any, ...] = ()  # SciPy's, which follow the points
    subject: str = ""  # a digest of what is measured, where an adaptor can tell; a checkpoint is for one alone

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, *self.args, **kwargs)

    def __copy__(self) -> "BlackBox":
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> "BlackBox":
        function, args = copy.deepcopy((self.function, self.args), memo)
        return dataclasses.replace(self, function=function, args=args)

    def __reduce__(self) -> tuple[Any, ...]:
        policy = self.policy
        try:
            pickle.dumps(policy.executor)
        except Exception:  # noqa: BLE001  (an object may refuse with any error)
            warn("An `executor` cannot be pickled, so this copy of a `blackbox` makes its calls in turn.")
            policy = policy._replace(executor=None)
        return BlackBox, (self.function, self.batched, policy, self.max_batch, self.args, self.subject)

    @functools.cached_property
    def _signatures(self) -> dict[int, Signature]:
        return {points: Signature.of(self.function, points + len(self.args)) for points in (1, 2)}

    def is_seeded(self, points: int) -> bool:
        return bool(self._signatures[points].names & _SOURCES_OF_NOISE)

    def workers(self) -> int | None:
        executor: Any = self.policy.executor
        if is_dask(executor):
            return sum(executor._client.nthreads().values()) or None
        return 0 if executor is None else getattr(executor, "_max_workers", None)

    def takes(self, points: int) -> Signature:
        return self._signatures[points]

    def start(
        self, points: tuple[Tree, ...], keys: np.ndarray, extras: Mapping[str, Any], told: Told, read: Read
    ) -> Calls:
        signature, size = self._signatures[len(points)], len(keys)
        sources = signature.names & _SOURCES_OF_NOISE
        if sources & extras.keys():
            raise ValueError("`extras` cannot hold `seed` or `rng`: each measurement gets its own, derived from `key`.")
        remedy = "Name its source of noise `seed` or `rng`, and pass other arguments in `extras`."
        args, keywords = self.args, signature.pick({**extras, **dict.fromkeys(sources)}, remedy)
        if holds_future((args, keywords)) and not is_dask(self.policy.executor):
            args, keywords = tuple(map(fetch, args)), {name: fetch(value) for name, value in keywords.items()}
        seeds = integer_seeds(keys) if sources else keys
        leaves, structure = trees.flatten(points)
        width = self.max_batch or size
        parts: Sequence[Any] = range(size)
        if self.batched:
            parts = [slice(first, min(first + width, size)) for first in range(0, size, width)]

        def task(index: int) -> Task:
            """A call that is built anew for each try, so that it finds its point and its generator untouched."""
            part = parts[index]
            arguments = structure.unflatten([leaf if callable(leaf) else leaf[part].copy() for leaf in leaves])
            noise = {name: _noise(name, seeds[part], keys[part]) for name in sources}
            return functools.partial(self.function, *arguments, *args, **(keywords | noise))

        def finished(index: int, value: Any) -> None:
            part = parts[index]
            told(part, read(value, (part.stop - part.start,) if self.batched else ()))

        return launch(Tasks(task, len(parts), finished, lambda i, cause: told(parts[i], np.nan, cause)), self.policy)


def _noise(name: str, seeds: Any, keys: np.ndarray) -> Any:
    if name == "key":
        return jax.random.wrap_key_data(jax.numpy.asarray(keys), impl="threefry2x32")
    if seeds.ndim == 0:
        return int(seeds) if name == "seed" else np.random.default_rng(seeds)
    return seeds if name == "seed" else list(map(np.random.default_rng, seeds))
