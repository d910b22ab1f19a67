"""A stochastic epidemic, calibrated to the counts of a real one."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jspsa import plot, problems
from jspsa._drivers.minimize import study
from jspsa._losses.misfit import misfit
from jspsa._methods.gauss_newton import gauss_newton
from jspsa._methods.pspo import pspo
from jspsa._results.result import Result
from jspsa._studies.scores import stop_if_interrupted
from jspsa._studies.table import render

TITLE = "Calibrating a stochastic SIR model to influenza in a boarding school (763 boys, 1978)"

_BUDGET = 800
_OUTBREAKS = 256  # simulated for a mean curve


def _calibrate(starts: int) -> dict[str, Result]:
    """`fit` sees every day's count. PSPO, as in its paper, sees one noisy number for each run."""
    flu = problems.epidemic()
    options: dict[str, Any] = {"key": 0, "replicates": starts, "max_evals": _BUDGET, "lower": 0.0, "scale": [2.0, 0.5]}
    ways: dict[str, Any] = {
        "fit": (misfit(flu.simulate, flu.in_bed), gauss_newton(_BUDGET)),
        "PSPO": (flu.loss, pspo(0.1, rounds=4, paired=True)),
    }
    return {name: stop_if_interrupted(study(loss, flu.start, way, **options)) for name, (loss, way) in ways.items()}


def run(quick: bool) -> tuple[str, Callable[[Any], None]]:
    flu, starts = problems.epidemic(), 8 if quick else 64
    results, simulate = _calibrate(starts), jax.jit(jax.vmap(flu.simulate, (None, 0)))
    keys = jax.random.split(jax.random.key(1), _OUTBREAKS)

    columns: dict[str, Any] = {
        "": ["infection rate, per day", "recovery rate, per day", "RMSE of the mean curve, boys"]
    }
    for name, result in results.items():
        rates = np.asarray(result.x)
        curves = np.array([np.mean(np.asarray(simulate(x, keys)), axis=0) for x in rates])
        rows = [*rates.T, np.sqrt(np.mean((curves - flu.in_bed) ** 2, axis=1))]
        for word, values in zip(("median", "least", "greatest"), np.quantile(rows, [0.5, 0, 1], axis=1), strict=True):
            columns[f"{name} {word}"] = values
    first = results["fit"][0]
    (infection, recovery), errors = np.asarray(first.x), np.asarray(first.x_stderr)
    text = (
        f"{starts} starts between half and twice the best rates, with {_BUDGET} simulations each. `fit` matches the "
        f"mean outbreak\nto the counts; PSPO minimizes the RMSE of single outbreaks.\n\n{render(columns)}\n\n"
        f"One fit also gives the errors: infection {infection:.2f} ± {errors[0]:.2f} and recovery "
        f"{recovery:.3f} ± {errors[1]:.3f} a day.\nThe counts are from the British Medical Journal 1978;1:587."
    )

    def draw(figure: Any) -> None:
        left, right = figure.subplots(1, 2)
        for name, result in results.items():
            left.plot(*np.asarray(result.x).T, "o", markersize=3, alpha=0.7, label=name)
        left.errorbar(infection, recovery, *errors[::-1], "none", color="black", lw=1, label="one fit's errors")
        left.set(xlabel="infection rate, per day", ylabel="recovery rate, per day", title=f"{starts} calibrations each")
        left.legend(fontsize="small")
        plot.fit(first, flu.in_bed, at=flu.days, ax=right)
        right.set(ylabel="boys in bed", title="Influenza in a boarding school, 1978")
        figure.axes[-1].set_xlabel("day")

    return text, draw
