"""How `compare` and `sweep` judge the runs of their studies."""

from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np

from jspsa._core import checks, trees
from jspsa._core.devices import uncommitted
from jspsa._core.types import Loss, Tree
from jspsa._losses.response import response_of
from jspsa._results.result import Result
from jspsa._results.status import Diagnosis, Status
from jspsa._studies.summary import Summary, statistic_columns, summarize

Score = Callable[[Tree], Any]


def check_arguments(loss: Loss, score: Score | None, target: float | None, options: Collection[str]) -> None:
    if score is not None and not callable(score):
        raise TypeError(f"`score` must be a function of `x`, such as the loss without its noise, not {score!r}.")
    if score is None and response_of(loss).points == 2:
        raise ValueError("A `difference` loss has no `fun` to judge a run by. Give `score`, a function of `x`.")
    if target is not None:
        checks.number("target", target)
    if "checkpoint" in options:
        raise ValueError("One `checkpoint` cannot hold several studies. Call `study` for each, with its own file.")


def split_arrays(tree: Tree) -> tuple[Tree, Callable[[Tree], Tree]]:
    """The arrays of `tree`, and the function that puts back the rest, such as a model's activation functions."""
    return trees.split(tree, jax.tree.map(lambda leaf: hasattr(leaf, "shape"), tree))


def scores_of(result: Result, score: Score | None, maximize: bool) -> np.ndarray:
    """A number for each replicate. A run that has none is the worst, lest a method gain by failing."""
    values = np.asarray(result.fun, float)
    if score is not None:
        x, complete = split_arrays(uncommitted(result.x))
        values = np.asarray(jax.vmap(lambda x: score(complete(x)))(x), float)
    if values.ndim != 1:
        raise ValueError(f"`score` must return one number, but it returned shape {values.shape[1:]}.")
    return np.where(np.isnan(values), -np.inf if maximize else np.inf, values)


def summarize_scores(scores: np.ndarray, target: float | None, maximize: bool) -> Summary:
    """The summary of scores whose last axis is the replicates."""
    return summarize(np.moveaxis(scores, -1, 0), target=target, maximize=maximize, quantiles=(0.05, 0.95))


def study_columns(results: Collection[Result], summary: Summary) -> dict[str, np.ndarray]:
    """A row for each study: its median cost, its scores, how many of its runs failed, and how many are doubted."""
    costs = {
        name: np.array([np.quantile(np.asarray(getattr(result, name)), 0.5, method="lower") for result in results])
        for name in ("nit", "nfev")
    }
    failed = np.array([np.sum(~np.asarray(result.success)) for result in results])
    doubts = {
        doubt.name.lower(): np.array([np.sum(np.asarray(result.diagnosis) == doubt) for result in results])
        for doubt in Diagnosis
        if doubt
    }
    return costs | statistic_columns(summary) | {"failed": failed} | doubts


def stop_if_interrupted(result: Result) -> Result:
    """A driver answers Ctrl-C with its result so far, which must not pass for a study of the whole budget."""
    if np.any(np.asarray(result.status) == Status.INTERRUPTED):
        raise KeyboardInterrupt
    return result
