"""The checks that every method must pass."""

import dataclasses
import tempfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jspsa._core import checks, trees
from jspsa._core.types import Array, Loss, Method, Tree
from jspsa._drivers.ask_tell import AskTell
from jspsa._drivers.minimize import study
from jspsa._losses.misfit import misfit
from jspsa._measuring.objective import NeedsResiduals
from jspsa._problem.budget import planned_budget
from jspsa._problem.job import checked_method
from jspsa._problem.start import as_parameters
from jspsa._results.names import flattened
from jspsa._results.result import Result
from jspsa._results.status import Status

REPLICATES = 40
_USUAL = {"target": 1.0, "height": 1.0, "noise": 0.05, "failing": 0.0}
_FEW_STEPS = 6


def check_method(method: Method, *, x0: Tree = None, max_evals: int = 1200, remaining: float = 0.5) -> None:
    """Run the conformance checks, and raise `AssertionError` at the first that fails.

    The loss is `sum((x - 1) ** 2)` with noise of 0.05, so choose the method's gains for that. It must be pure, make the
    same run in a loop of your own and in a study, descend, get past failed measurements and a flat loss, keep bounds
    and budgets when it is told its values, and resume from a checkpoint.

    Args:
        x0: The start; by default an array of three numbers. Give a pytree if the method should take one.
        max_evals: The budget of each run.
        remaining: The most of the start's gap that the median run may leave.
    """
    checks.positive("remaining", remaining)
    x0 = np.array([0.0, 2.5, -0.5]) if x0 is None else x0
    trial = Trial(checked_method(method), x0, max_evals, remaining, _data_for(method, x0))
    for check in (_is_pure, _descends, _outlives_failures, _rests_or_roams_when_flat, _is_told_and_resumes):
        try:
            check(trial)
        except AssertionError:
            raise
        except Exception as error:
            raise AssertionError(f"The check that {check.__doc__} raised {error!r}") from error


def bowl(x: Tree, key: Array, target: Any, height: Any, noise: Any, failing: Any) -> Array:
    noise_key, fail_key = jax.random.split(key)
    value = height * jnp.sum((trees.ravel(x) - target) ** 2) + noise * jax.random.normal(noise_key)
    chance = jax.random.uniform(fail_key)
    return jnp.where(chance < failing, jnp.where(chance < failing / 2, jnp.nan, -jnp.inf), value)


def offsets(x: Tree, key: Array, target: Any, height: Any, noise: Any, failing: Any) -> Array:
    """A model whose misfit to zeros is the bowl. It has each output twice, so that a fit has freedom left."""
    errors = jax.random.normal(jax.random.fold_in(key, 1), (2, trees.size(x)))
    return bowl(x, key, target, 0.0, 0.0, failing) + height * (trees.ravel(x) - target)[None] + noise * errors


def _data_for(method: Method, x0: Tree) -> np.ndarray | None:
    """None, unless the method needs residuals."""
    try:
        planned_budget(method, as_parameters(x0)[0], {})
    except NeedsResiduals:
        return np.zeros((2, trees.size(x0)))
    except Exception:  # noqa: BLE001  (the first check meets it again, and reports it)
        return None
    return None


@dataclasses.dataclass(frozen=True)
class Trial:
    """A method on the bowl. Cases differ only by numbers, so that they share one compilation."""

    method: Method
    x0: Tree
    max_evals: int
    remaining: float
    data: np.ndarray | None = None

    @property
    def loss(self) -> Loss:
        return bowl if self.data is None else misfit(offsets, self.data)

    def run(self, key: Any = 7, steps: int | None = None, **changes: float) -> Result:
        options: dict[str, Any] = {"key": key, "steps": steps, "max_evals": self.max_evals, "progress": False}
        return study(self.loss, self.x0, self.method, replicates=REPLICATES, extras=_USUAL | changes, **options)

    def gap(self, result: Result, target: float = 1.0) -> np.ndarray:
        """The share of the first gap that is left."""
        return np.sum((flattened(result.x, 1) - target) ** 2, -1) / np.sum(
            (np.asarray(trees.ravel(self.x0)) - target) ** 2
        )


def _require(holds: Any, complaint: str) -> None:
    if not np.all(holds):  # not `assert`, which `python -O` removes
        raise AssertionError(f"The method {complaint}")


def _is_pure(trial: Trial) -> None:
    """a loop of your own makes the run of a study"""
    # A method that makes discrete choices may part ways through rounding alone, which double precision makes rare.
    _require(
        _loop_agrees(trial) or jax.enable_x64(True)(_loop_agrees)(trial),
        "makes another run in a loop than in a study. Keep all that changes in its state, and draw only from its key.",
    )


def _loop_agrees(trial: Trial) -> bool:
    method, key = optax.with_extra_args_support(trial.method), jax.random.fold_in(jax.random.key(7), 33)

    def step(x: Tree, state: Any) -> tuple[Tree, Any]:
        updates, state = method.update(
            jax.tree.map(jnp.zeros_like, x), state, x, value_fn=trial.loss, key=key, **_USUAL
        )
        return optax.apply_updates(x, updates), state

    x, result = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), trial.x0), trial.run(steps=_FEW_STEPS)[33]
    state, compiled = method.init(x), jax.jit(step)
    for _ in range(int(result.nit)):
        x, state = compiled(x, state)
    return np.allclose(trees.ravel(result.x), trees.ravel(x), rtol=2e-3, atol=2e-3)


def _descends(trial: Trial) -> None:
    """it descends"""
    result = trial.run()
    left = np.median(trial.gap(result))
    _require(left < trial.remaining, f"does not descend: it leaves {left:.2g} of the gap, not {trial.remaining}.")
    _require(result.success, f"fails on a quadratic. {result.message}")
    _require(result.nfev <= trial.max_evals, "makes more measurements than `max_evals`.")


def _outlives_failures(trial: Trial) -> None:
    """failed measurements are left out"""
    remedy = "A measurement that failed is NaN: leave it out."
    some = trial.run(failing=1 / 7)
    _require(some.success, f"breaks when one measurement in seven fails. {remedy}")
    _require(
        np.median(trial.gap(some)) < 1.5 * trial.remaining, f"is lost when one measurement in seven fails. {remedy}"
    )
    every = trial.run(failing=1.0)
    _require(every.status == Status.FAILED.code, f"steps to NaN or infinity when all measurements fail. {remedy}")


def _rests_or_roams_when_flat(trial: Trial) -> None:
    """a flat loss gives no NaN"""
    _require(trial.run(height=0.0, noise=0.0).success, "steps to NaN or infinity on a flat loss. Guard its divisions.")


def _is_told_and_resumes(trial: Trial) -> None:
    """it runs through `AskTell`, and resumes"""
    start = np.asarray(trees.ravel(trial.x0), float)
    low, high = start.min() - 0.25, start.max() + 0.25

    def points_of(run: AskTell, batches: float) -> list[np.ndarray]:
        asked: list[np.ndarray] = []
        while len(asked) < batches and not run.done:
            asked.append(flattened(run.ask(), 1))
            gaps = asked[-1] - 1
            run.tell(np.sum(gaps**2, -1) if trial.data is None else np.stack([gaps, gaps], 1))
        return asked

    def make(**options: Any) -> AskTell:
        budget: dict[str, Any] = {"steps": _FEW_STEPS, "max_evals": trial.max_evals}
        return AskTell(trial.x0, trial.method, key=2, lower=low, upper=high, data=trial.data, **budget, **options)

    points = np.concatenate(points_of(whole := make(), np.inf))
    _require((low - 1e-6 <= points) & (points <= high + 1e-6), "asks for points that are NaN or outside the bounds.")
    _require(len(points) == whole.result().nfev, "makes measurements that are not counted.")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "run.jspsa"
        resumed = np.concatenate(points_of(make(checkpoint=path), 2) + points_of(make(checkpoint=path), np.inf))
    _require(
        np.array_equal(resumed, points), "makes another run when it is resumed. Keep all that changes in its state."
    )
