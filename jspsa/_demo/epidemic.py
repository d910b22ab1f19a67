"""A stochastic epidemic, calibrated to the counts of a real one."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jspsa import plot, problems
from jspsa._drivers.fit import fit
from jspsa._drivers.minimize import study
from jspsa._methods.pspo import pspo
from jspsa._studies.scores import stop_if_interrupted
from jspsa._studies.table import render

TITLE = "Calibrating a stochastic SIR model to influenza in a boarding school (763 boys, 1978)"

_BUDGET, _PSPO_BUDGET = 800, 3200
_OUTBREAKS = 128  # simulated for a mean curve


def run(quick: bool) -> tuple[str, Callable[[Any], None]]:
    """`fit` sees every day's count. PSPO, as in its paper, sees one noisy number for each run."""
    flu, starts = problems.epidemic(), 8 if quick else 16
    options: dict[str, Any] = {"key": 0, "max_evals": _BUDGET}
    fitted = stop_if_interrupted(fit(flu.simulate, [1.0, 0.3], flu.in_bed, sigma="simulator", **options))
    options |= {"replicates": starts, "max_evals": _PSPO_BUDGET, "lower": 0.0, "scale": [2.0, 0.5], "final_evals": 0}
    rates = np.asarray(stop_if_interrupted(study(flu.loss, flu.start, pspo(0.1, rounds=16, paired=True), **options)).x)

    simulate, keys = jax.jit(jax.vmap(flu.simulate, (None, 0))), jax.random.split(jax.random.key(1), _OUTBREAKS)
    curves = np.array([np.mean(np.asarray(simulate(x, keys)), axis=0) for x in rates])
    ends = np.quantile([*rates.T, np.sqrt(np.mean((curves - flu.in_bed) ** 2, axis=1))], [0.5, 0, 1], axis=1)
    rows = {"": ["infection rate, per day", "recovery rate, per day", "RMSE of the mean curve, boys"]}
    columns = rows | dict(zip(("median", "least", "greatest"), ends, strict=True))
    intervals = zip(("Infection", "Recovery"), np.asarray(fitted.x), *fitted.x_interval(), strict=True)
    text = (
        f"PSPO minimizes the RMSE of single outbreaks, from {starts} starts with {_PSPO_BUDGET:,} simulations each.\n\n"
        f"{render(columns)}\n\nThe counts are one outbreak, and another would give other rates. With "
        f'sigma="simulator", one `fit` of\n{_BUDGET} simulations says by how much:\n\n'
        + "".join("{} {:.2f} a day, 95% interval {:.2f} to {:.2f}\n".format(*row) for row in intervals)
        + "\nThe counts are from the British Medical Journal 1978;1:587."
    )

    def draw(figure: Any) -> None:
        left, right = figure.subplots(1, 2)
        left.plot(*fitted.x_draws(500, key=0).T, "o", markersize=2, alpha=0.4, label="draws from one fit")
        left.plot(*rates.T, "o", markersize=3, alpha=0.7, label=f"{starts} calibrations by PSPO")
        left.set(xlabel="infection rate, per day", ylabel="recovery rate, per day")
        left.legend(fontsize="small")
        plot.fit(fitted, flu.in_bed, "simulator", at=flu.days, ax=right)
        right.set(ylabel="boys in bed")
        figure.suptitle("Influenza in a boarding school, 1978")
        figure.axes[-1].set_xlabel("day")

    return text, draw
