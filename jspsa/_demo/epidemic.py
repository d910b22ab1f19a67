"""A stochastic epidemic, calibrated to the counts of a real one."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

from jspsa import problems
from jspsa._drivers.minimize import study
from jspsa._results.result import Result
from jspsa._studies.scores import stop_if_interrupted
from jspsa._studies.table import render
from jspsa._transforms.gradient import estimate_gradient

TITLE = "Calibrating a stochastic SIR model to influenza in a boarding school (763 boys, 1978)"

_STEPS = 400
_OUTBREAKS = 256  # simulated for a median curve


def _calibrate(starts: int) -> Result:
    flu = problems.epidemic()
    method = optax.chain(
        estimate_gradient(c=0.1, paired=True),
        optax.clip_by_global_norm(50.0),  # an outbreak that dies out on one side only gives a wild slope
        optax.adam(optax.cosine_decay_schedule(0.06, _STEPS), b1=0.5),
    )
    options: dict[str, Any] = {"steps": _STEPS, "lower": 0.0, "scale": [1.0, 0.25], "record": "x"}
    return stop_if_interrupted(study(flu.loss, flu.start, method, key=0, replicates=starts, **options))


def run(quick: bool) -> tuple[str, Callable[[Any], None]]:
    flu, starts = problems.epidemic(), 8 if quick else 64
    result = _calibrate(starts)
    rates, tracks = np.asarray(result.x), np.asarray(result.history["x"])
    simulate = jax.jit(jax.vmap(flu.simulate, (None, 0)))
    keys = jax.random.split(jax.random.key(1), _OUTBREAKS)
    curves = np.array([np.median(np.asarray(simulate(x, keys)), axis=0) for x in rates])
    errors = np.sqrt(np.mean((curves - flu.in_bed) ** 2, axis=1))

    rows = {
        "infection rate, per day": rates[:, 0],
        "recovery rate, per day": rates[:, 1],
        "their ratio, R0": rates[:, 0] / rates[:, 1],
        "RMSE of the median curve, boys": errors,
    }
    spread = np.quantile(list(rows.values()), [0.5, 0, 1], axis=1)
    columns = {"": list(rows), **dict(zip(("median", "least", "greatest"), spread, strict=True))}
    text = (
        f"{starts} starts between half and twice the best rates; {int(result.nfev[0])} simulations each, "
        f"by SPSA's gradient and Adam.\n\n{render(columns)}\n\n"
        "The counts are from the British Medical Journal 1978;1:587."
    )

    def draw(figure: Any) -> None:
        left, right = figure.subplots(1, 2)
        for track in tracks:
            left.plot(*track.T, color="0.7", linewidth=0.5)
        left.plot(*tracks[:, 0].T, "o", color="0.4", markerfacecolor="white", markersize=4, label="after one step")
        left.plot(*rates.T, "o", color="C0", markersize=3, label=f"after {_STEPS}")
        left.set(xlabel="infection rate, per day", ylabel="recovery rate, per day", title=f"{starts} calibrations")
        left.margins(y=0.18)
        left.legend(loc="upper center", ncols=2, fontsize="small")

        low, median, high = np.quantile(np.asarray(simulate(np.median(rates, axis=0), keys)), [0.05, 0.5, 0.95], axis=0)
        right.fill_between(flu.days, low, high, alpha=0.2, linewidth=0, label="5% to 95%")
        right.plot(flu.days, median, label="model's median")
        right.plot(flu.days, flu.in_bed, "o", color="black", markersize=4, label="counted")
        right.set(xlabel="day", ylabel="boys in bed", title="Influenza in a boarding school, 1978")
        right.set_ylim(top=1.2 * high.max())
        right.legend(loc="upper center", ncols=3, fontsize="small")

    return text, draw
