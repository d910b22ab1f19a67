"""From `earlier`, as the user has it, to an `Archive`. Names decide which parameter and which output is which."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jspsa._core import trees
from jspsa._core.checks import warn
from jspsa._core.types import PathLike, Tree
from jspsa._losses.labels import is_pandas, places
from jspsa._losses.response import Marked, Response, response_of, unwrap
from jspsa._measuring.archive import Archive
from jspsa._problem.job import Job, fixed_path
from jspsa._problem.start import labels_of, shapes_of
from jspsa._results.names import Labels, Names, flattened
from jspsa._results.result import Result
from jspsa._storage.rows import NOT_MADE
from jspsa._storage.table import state_of

Source = Result | PathLike | Mapping[str, Any]
Earlier = Source | Sequence[Source] | None


class _Recorded(NamedTuple):
    """Columns like `Result.points`, and the names of the parameters and of the outputs, if they have any."""

    columns: dict[str, Any]
    labels: Labels
    outputs: Sequence[str] | None


def with_earlier(job: Job) -> Job:
    """`job` with its `earlier` read, and with what those and its checkpoint show of the loss's constraints."""
    path, given = job.supervision.checkpoint, [] if job.earlier is None else job.earlier
    sources = [_opened(job, source) for source in (given if type(given) in (list, tuple) else [given])]
    sources = [source for source in sources if trees.size(source.columns["x"])]
    if job.is_black_box and not response_of(job.loss).is_known:
        stored = Result.load(path).points if path is not None and os.path.exists(path) else None
        columns = stored or (sources[0].columns if sources else {})
        job = dataclasses.replace(job, loss=Marked(unwrap(job.loss), response_of(job.loss).as_recorded(columns)))
    if not sources:
        return dataclasses.replace(job, earlier=None)
    response = response_of(job.loss).as_recorded(sources[0].columns)
    rows = (_rows(source, job.x0, response) for source in sources)
    points, values, seeds = map(np.concatenate, zip(*rows, strict=True))
    states = state_of(response.columns(values)["value"]).astype(np.int32)
    loss = job.loss if response_of(job.loss).is_known else Marked(unwrap(job.loss), response)
    return dataclasses.replace(
        job, loss=loss, earlier=Archive.of(points, values.reshape(len(seeds), -1), seeds, states)
    )


def _opened(job: Job, source: Any) -> _Recorded:
    if isinstance(source, str | os.PathLike):
        if fixed_path("earlier", source) == job.supervision.checkpoint:
            raise ValueError("`earlier` is also the `checkpoint`. Give the new run a file of its own.")
        source = Result.load(fixed_path("earlier", source))
    labels = outputs = None
    if isinstance(source, Result):
        if source.points is None:
            raise ValueError('The run in `earlier` did not keep its measurements. Make it with `record="points"`.')
        if (kept := np.sum(np.asarray(source.points["nit"]) != NOT_MADE)) < (made := np.sum(source.nfev)):
            warn(f'The run in `earlier` kept {kept:,} of its {made:,} measurements. `record="points"` keeps them all.')
        source, labels, outputs = source.points, source.labels, source.outputs
    if not isinstance(source, Mapping) or "x" not in source:
        raise TypeError(
            '`earlier` must be a `Result`, the path of a checkpoint, or a dict with "x" and "value" (for a fit, '
            f'"output"), not {type(source).__name__ if not isinstance(source, Mapping) else list(source)}.'
        )
    if "y" in source:
        raise ValueError("`earlier` holds measurements of two points, which say nothing of the loss at either.")
    if np.ndim(source.get("nit", 0)) > 1:  # a study
        made = np.asarray(source["nit"]) != NOT_MADE
        source = jax.tree.map(lambda column: column[made], dict(source))
    return _Recorded(dict(source), labels, outputs)


def _rows(source: _Recorded, x0: Tree, response: Response) -> tuple[np.ndarray, ...]:
    points = _points(source.columns["x"], source.labels, x0)
    if not np.isfinite(points).all():
        raise ValueError('The "x" of `earlier` holds NaN or infinity. Leave those rows out.')
    try:
        values = response.recorded(source.columns, len(points), source.outputs)
    except KeyError as missing:
        raise ValueError(f"`earlier` has no {missing}, which this loss needs for each measurement.") from None
    except (TypeError, ValueError) as error:
        raise type(error)(f"`earlier` does not hold {len(points)} measurements of this loss. {error}") from None
    seeds = np.asarray(source.columns.get("seed", np.full(len(points), -1)))
    return points, values, np.where((seeds >= 0) & (seeds < 2**31), seeds, -1).astype(np.int32)


def _points(x: Tree, labels: Labels, x0: Tree) -> np.ndarray:
    """From a table, from columns in the containers of `x0`, or from a list of points."""
    like = shapes_of(x0)
    names = Names(like, 0, labels_of(x0))
    if is_pandas(x) and x.ndim == 2:
        own, flat = list(map(str, x.columns)), x.to_numpy(float)
    else:
        if type(x) is list and type(like) is not list:
            labels, points = labels_of(x[0]), [np.array(p, float) if _is_numbers(p) else p for p in x]
            x = jax.tree.map(lambda *leaves: np.stack(leaves), *points)
        x = jax.tree.map(lambda leaf: np.atleast_1d(np.asarray(leaf, float)), x, is_leaf=_is_numbers)
        if len(set(map(len, jax.tree.leaves(x)))) > 1:
            raise ValueError('The columns of "x" in `earlier` differ in length. Give each a row for every measurement.')
        own, flat = list(Names(x, 1, labels)), flattened(x, 1)
    if len(own) != len(names):
        raise ValueError(
            f'The "x" of `earlier` has {len(own)} numbers in a row, but `x0` has {len(names)}. Stack points that are '
            "structured like `x0`."
        )
    is_unnamed = all(name in ("x", f"x[{place}]", str(place)) for place, name in enumerate(own))
    if is_unnamed and len(jax.tree.leaves(like)) == 1:
        return flat
    return flat[:, places(own, names, 'The "x" of `earlier`', "`x0`")]


def _is_numbers(node: Any) -> bool:
    return type(node) is list and all(np.isscalar(item) or _is_numbers(item) for item in node)
