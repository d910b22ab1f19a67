"""A driver's arguments, typed and checked. Nothing here is traced or measured."""

import dataclasses
import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax

from jspsa._core import checks
from jspsa._core.checks import warn
from jspsa._core.types import Loss, PathLike, Tree
from jspsa._losses.host_function import HostFunction
from jspsa._losses.response import response_of, unwrap
from jspsa._problem.domain import Domain
from jspsa._problem.functions import StandIn

Recorded = str | Sequence[str] | Mapping[str, str | Callable[[Tree], Tree]] | None
Devices = Sequence[Any] | jax.sharding.Mesh | None

COUNTERS = ("nit", "nfev")
_RECORDED = ("x", "fun", "measured", "gradient", "state", "failures", "points", *COUNTERS)


@dataclasses.dataclass
class Stopping:
    """When a run ends."""

    steps: int | None
    max_evals: int | None
    final_evals: int | None
    xtol: Any = None
    gtol: Any = None
    target: Any = None
    patience: int = 3

    def __post_init__(self) -> None:
        for name, least in (("steps", 1), ("max_evals", 1), ("final_evals", 0)):
            if (count := getattr(self, name)) is not None:
                setattr(self, name, checks.whole(name, count, least))
        for name, check in (("xtol", checks.non_negative), ("gtol", checks.non_negative), ("target", checks.number)):
            if (value := getattr(self, name)) is not None:
                check(name, value)  # type: ignore[operator]
                setattr(self, name, value if checks.is_traced(value) else float(value))
        self.patience = checks.whole("patience", self.patience)


class Recording:
    """What is kept of a run.

    Attributes:
        sources: Each name in the history, with the built-in quantity or the function of `x` that it holds.
        points: Whether every measurement is kept.
        at_evals: The counts of measurements at which the rows lie, if they do not go by steps.
    """

    def __init__(
        self, record: Recorded = None, every: int = 1, reduce: Callable[[Any], Tree] | None = None, at_evals: Any = None
    ) -> None:
        self.sources, self.every, self.reduce = _sources(record), checks.whole("every", every), reduce
        self.points = self.sources.get("points") == "points"
        if self.points:  # the history then has at least the counts
            del self.sources["points"]
        _check_function("reduce", reduce)
        self.at_evals = None if at_evals is None else _counts(at_evals)
        for name, given in (("reduce", reduce), ("at_evals", at_evals)):
            if given is not None and not self.sources:
                raise ValueError(f"`{name}` acts on the history, but nothing is recorded. Name something in `record`.")
        if at_evals is not None and self.every != 1:
            raise ValueError("`at_evals` and `every` both say where the history has its rows. Give one of them.")
        if reduce is not None and self.points:
            raise ValueError('`reduce` cannot act on `record="points"`. Leave one of them out.')


@dataclasses.dataclass
class Supervision:
    """What the host does between chunks of steps."""

    callback: Callable[[Any], Any] | None = None
    time_limit: float | None = None
    checkpoint: PathLike | None = None
    progress: bool | None = False

    def __post_init__(self) -> None:
        _check_function("callback", self.callback)
        if self.time_limit is not None:
            checks.non_negative("time_limit", self.time_limit)
        if self.checkpoint is not None:
            self.checkpoint = fixed_path("checkpoint", self.checkpoint)
        if self.progress is not None:
            self.progress = checks.flag("progress", self.progress)


@dataclasses.dataclass(kw_only=True)
class Job:
    """All that the user asked for. The fields are the arguments of `minimize` and `study`."""

    loss: Loss
    x0: Tree
    method: Any  # None until a driver has chosen the default
    key: Any
    domain: Domain
    stopping: Stopping
    recording: Recording
    supervision: Supervision
    maximize: bool = False
    extras: Any = None
    replicates: int | None = None
    devices: Devices = None
    earlier: Any = None  # an `Archive` in the user's units, once a driver has read it
    asynchronous: bool = False

    @classmethod
    def of(cls, arguments: Mapping[str, Any], **changes: Any) -> "Job":
        """From a driver's arguments. Each goes to the part that has its name."""

        def made(kind: Any, given: Mapping[str, Any]) -> Any:
            return kind(**{name: given[name] for name in inspect.signature(kind).parameters if name in given})

        parts = {kind.__name__.lower(): made(kind, arguments) for kind in (Stopping, Domain, Recording, Supervision)}
        return made(cls, {**arguments, **parts, **changes})

    def __post_init__(self) -> None:
        if not callable(self.loss):
            raise TypeError(f"`loss` must be a function, not {self.loss!r}.")
        if self.method is not None:
            checked_method(self.method)
        self.maximize = checks.flag("maximize", self.maximize)
        self.asynchronous = checks.flag("asynchronous", self.asynchronous)
        self.extras = checked_extras(self.extras)
        if response_of(self.loss).points == 2 and (self.stopping.target is not None or self.stopping.final_evals):
            warn("A `difference` loss has no value of its own, so `target` and `final_evals` have no effect.")
        if self.is_black_box and self.devices is not None:
            warn("`devices` has no effect on a `blackbox`. Give it an `executor` to measure in parallel.")

    @property
    def is_black_box(self) -> bool:
        return isinstance(unwrap(self.loss), HostFunction)

    @property
    def is_told(self) -> bool:
        """Whether the user makes the measurements, through `AskTell`."""
        return isinstance(unwrap(self.loss), StandIn)


def checked_method(method: Any) -> Any:
    if not isinstance(method, optax.GradientTransformation):
        raise TypeError(f"`method` must be an Optax transformation such as `jspsa.spsa(a=0.1, c=0.1)`, not {method!r}.")
    return method


def fixed_path(name: str, path: Any) -> Path:
    """The file that `path` means now, whatever the working directory becomes."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`{name}` must be the path of a file, not {path!r}.")
    return Path(path).expanduser().absolute()


def _check_function(name: str, function: Any) -> None:
    if function is not None and not callable(function):
        raise TypeError(f"`{name}` must be a function, not {function!r}.")


def _counts(at_evals: Any) -> np.ndarray:
    if np.ndim(at_evals) != 1 or not len(at_evals):
        raise TypeError(f"`at_evals` must be a list of counts of measurements, like [0, 100, 200], not {at_evals!r}.")
    entries = at_evals if checks.is_traced(at_evals) else np.asarray(at_evals).tolist()
    counts = np.array([checks.whole("at_evals", count, 0) for count in entries], np.int32)
    if np.any(np.diff(counts) < 0):
        raise ValueError("`at_evals` must go from the least count to the greatest. Sort it.")
    return counts


def _sources(record: Any) -> dict[str, Any]:
    if not record:
        return {}
    if isinstance(record, str):
        record = [record]
    if not isinstance(record, Mapping | list | tuple | set):
        raise TypeError(f"`record` must be names such as ('x', 'fun'), or a dict of functions of x, not {record!r}.")
    sources = dict(record) if isinstance(record, Mapping) else {name: name for name in record}
    for name, source in sources.items():
        if not isinstance(name, str) or (source != name and (name in COUNTERS or source == "points")):
            raise ValueError(f"`record` cannot use {name!r} as a name. Give a function as {{'my_name': function}}.")
        if not callable(source):
            checks.one_of("record", source, _RECORDED)
    return dict(sorted((sources | {name: name for name in COUNTERS}).items()))


def checked_extras(extras: Any) -> dict[str, Any]:
    extras = {} if extras is None else extras
    if not isinstance(extras, Mapping) or not all(isinstance(name, str) for name in extras):
        raise TypeError(
            f"`extras` must be a dict of the loss's keyword arguments, like {{'target': 4}}, not {extras!r}."
        )
    if taken := sorted(extras.keys() & {"key", "value_fn", "lower", "upper", "params", "state", "updates"}):
        raise ValueError(f"`extras` cannot hold `{taken[0]}`, which is an argument of `update`. Give it another name.")
    return dict(extras)
