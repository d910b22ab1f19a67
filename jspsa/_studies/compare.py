"""Several methods on one problem, at one budget and from the same starts."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import optax

from jspsa._core.types import Loss, Method, PathLike, Tree
from jspsa._drivers.minimize import study
from jspsa._results.result import Result, as_record, from_record
from jspsa._storage.file import File, Record
from jspsa._studies import scores
from jspsa._studies.summary import Summary, from_fields
from jspsa._studies.table import Tabular


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Tabular):
    """What `compare` returns. It prints as a table with a row for each method.

    Attributes:
        results: Each method's study, by name.
        scores: Each method's scores, one for each replicate. Those at one index began at the same start.
        summary: Their statistics, with an entry for each method in turn.
    """

    results: dict[str, Result]
    scores: dict[str, np.ndarray]
    summary: Summary

    def to_dict(self) -> dict[str, np.ndarray]:
        """The table as columns of equal length. `x_low` and `x_high` are the ends of the 95% interval for `x`."""
        names = np.array([str(name) for name in self.results])
        return {"method": names} | scores.study_columns(self.results.values(), self.summary)

    def save(self, path: PathLike) -> None:
        """Write it with its studies, as `Result.save` does. A name that is no text or number becomes text."""
        names = [name if isinstance(name, str | int | float) else str(name) for name in self.results]
        notes, arrays = zip(*map(as_record, self.results.values()), strict=True)
        tree = {"results": arrays, "scores": list(self.scores.values()), "summary": self.summary}
        File(path, "comparison").write(Record({"names": names, "results": notes}, tree))

    @classmethod
    def load(cls, path: PathLike, *, like: Tree = None) -> "Comparison":
        """Read a saved comparison. `like` is as in `Result.load`."""
        notes, tree = File(path, "comparison").read()[0]
        results = [from_record(record, like) for record in map(Record, notes["results"], tree["results"])]
        return cls(
            results=dict(zip(notes["names"], results, strict=True)),
            scores=dict(zip(notes["names"], tree["scores"], strict=True)),
            summary=from_fields(tree["summary"], len(tree["scores"][0])),
        )


def compare(
    loss: Loss,
    x0: Tree,
    methods: Mapping[str, Method | None],
    *,
    key: Any,
    replicates: int,
    max_evals: int | None = None,
    score: scores.Score | None = None,
    target: float | None = None,
    **options: Any,
) -> Comparison:
    """Run a `study` of each method, with the same starts and the same budget, and tabulate how they end.

    Args:
        loss: As in `study`.
        x0: The start, or a function of a key that draws one.
        methods: The methods by name. None stands for the default method.
        key: The key of every study.
        replicates: Runs of each method.
        max_evals: The measurements that each run may make. To compare by iterations, give `steps` in its place.
        score: A JAX function of the final `x` to judge a run by, such as the loss without its noise. The default is
            the measured `fun`; `final_evals` makes that less noisy. NaN counts as the worst score.
        target: The score that counts as success. It stops no run.
        **options: Other arguments of `study`, such as `lower`, `maximize` or `record`. With `at_evals` the default
            for `record` is the `score`.

    Examples:
        >>> import jspsa
        >>> sphere = jspsa.problems.sphere()
        >>> methods = {"timid": jspsa.spsa(a=0.01, c=1.0), "bold": jspsa.spsa(a=0.2, c=1.0)}
        >>> table = jspsa.compare(sphere.loss, sphere.start, methods, key=0, replicates=100, max_evals=201)
        >>> table.to_dict()["nfev"].tolist(), int(table.summary.median.argmin())
        ([201, 201], 1)
    """
    if not isinstance(methods, Mapping) or not methods:
        raise TypeError("`methods` must be a dict of methods by name, such as {'spsa': jspsa.spsa(a=0.1, c=0.1)}.")
    if max_evals is None and options.get("steps") is None:
        raise ValueError("There is no budget. Give `max_evals`, the measurements that each run may make.")
    scores.check_arguments(loss, score, target, options)
    for name, method in methods.items():  # before the first study, which may be long
        if not isinstance(method, optax.GradientTransformation | None):
            raise TypeError(f"`methods[{name!r}]` must be a call such as `jspsa.spsa(a=0.1, c=0.1)`, not {method!r}.")

    if score is not None and options.get("at_evals") is not None:
        options.setdefault("record", {"score": score})
    maximize, results, values = bool(options.get("maximize")), {}, {}
    for name, method in methods.items():
        result = study(loss, x0, method, key=key, replicates=replicates, max_evals=max_evals, **options)
        results[name] = scores.stop_if_interrupted(result)
        values[name] = scores.scores_of(result, score, maximize)
    summary = scores.summarize_scores(np.stack(list(values.values())), target, maximize)
    return Comparison(results=results, scores=values, summary=summary)
