"""A loss from any Python function of NumPy values."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from jspsa._core import checks, trees
from jspsa._core.host_function import HostFunction, Read, Told
from jspsa._core.keys import integer_seeds
from jspsa._core.loss import Signature
from jspsa._core.types import Loss, Tree
from jspsa._interop.tasks import Policy, launch

_SOURCES_OF_NOISE = frozenset({"seed", "rng", "key"})


def blackbox(
    fn: Loss,
    *,
    executor: Executor | None = None,
    batched: bool = False,
    retries: int = 0,
    timeout: float | None = None,
    catch: type[Exception] | tuple[type[Exception], ...] = (),
) -> Loss:
    """Make a loss for `minimize` and `study` from any Python function of NumPy values.

    Python numbers and float64 arrays in `x0`, and all values, keep float64 precision, and the result holds NumPy
    arrays. A function that names `seed` gets an int, `rng` a NumPy generator, and `key` a JAX key. Each comes from the
    measurement's key, so the run does not depend on the order in which measurements finish.
    NaN is a failed measurement. An exception reaches you as itself, with the result so far as `partial_result`.

    Args:
        fn: `fn(x)`, with `x` structured like `x0`. It gets the driver's `extras` that it names.
        executor: Any `concurrent.futures` executor, such as a Dask client's `get_executor()`. All measurements
            of a step that do not depend on one another, across replicates too, go to it together.
        batched: Call `fn` once for all those, with the points stacked on a leading axis. It returns a value for each,
            and gets an array for `seed`, a list for `rng` and an array for `key`.
        retries: How often to call again, with the same seed, after an exception or a timeout.
        timeout: Seconds to wait for the next call to finish. Calls still running then count as failed. They are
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
    return BlackBox(fn, batched, Policy(executor, checks.whole("retries", retries, 0), timeout, caught))


@dataclasses.dataclass(frozen=True)
class BlackBox(HostFunction):
    function: Loss
    batched: bool
    policy: Policy

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)

    @functools.cached_property
    def _signatures(self) -> dict[int, Signature]:
        return {points: Signature.of(self.function, points) for points in (1, 2)}

    def is_seeded(self, points: int) -> bool:
        return bool(self._signatures[points].names & _SOURCES_OF_NOISE)

    def takes(self, points: int) -> Signature:
        return self._signatures[points]

    def start(
        self, points: tuple[Tree, ...], keys: np.ndarray, extras: Mapping[str, Any], told: Told, read: Read
    ) -> Callable[[], None]:
        signature, size = self._signatures[len(points)], len(keys)
        sources = signature.names & _SOURCES_OF_NOISE
        if sources & extras.keys():
            raise ValueError("`extras` cannot hold `seed` or `rng`: each measurement gets its own, derived from `key`.")
        remedy = "Name its source of noise `seed` or `rng`, and pass other arguments in `extras`."
        keywords = signature.pick({**extras, **dict.fromkeys(sources)}, remedy)
        seeds = integer_seeds(keys) if sources else keys
        leaves, structure = trees.flatten(points)

        def task(index: int) -> Callable[[], Any]:
            """A call that is built anew for each try, so that it finds its point and its generator untouched."""
            which = slice(None) if self.batched else index
            arguments = structure.unflatten([leaf if callable(leaf) else leaf[which].copy() for leaf in leaves])
            noise = {name: _noise(name, seeds[which], keys[which]) for name in sources}
            return functools.partial(self.function, *arguments, **(keywords | noise))

        def finished(index: int, value: Any) -> None:
            if self.batched:
                told(slice(None), read(value, (size,)))
            else:
                told(index, read(value, ()))

        def failed(index: int) -> None:
            told(slice(None) if self.batched else index, np.nan)

        return launch(task, 1 if self.batched else size, self.policy, finished, failed)


def _noise(name: str, seeds: Any, keys: np.ndarray) -> Any:
    if name == "key":
        return jax.random.wrap_key_data(jax.numpy.asarray(keys), impl="threefry2x32")
    if seeds.ndim == 0:
        return int(seeds) if name == "seed" else np.random.default_rng(seeds)
    return seeds if name == "seed" else list(map(np.random.default_rng, seeds))
