"""`calibrate`: a run of one step that only measures, and returns gains."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import optax

from jspsa._core import checks, trees
from jspsa._core.keys import Seed
from jspsa._core.types import Loss, Scalar, Tree
from jspsa._drivers.minimize import minimize
from jspsa._measuring.method import measuring
from jspsa._measuring.objective import Objective
from jspsa._methods.calibrated_spsa import CalibratedState, Calibration, Gains
from jspsa.estimators import Estimator, simultaneous


def calibrate(
    loss: Loss,
    x0: Tree,
    *,
    key: Any,
    max_evals: int,
    change: Scalar = 0.1,
    c: Scalar | None = None,
    samples: int = 5,
    alpha: Scalar = 0.602,
    paired: bool = False,
    estimator: Estimator | None = None,
    lower: Tree = None,
    upper: Tree = None,
    scale: Tree = None,
    integer: Tree = None,
    log: Tree = None,
    extras: Mapping[str, Any] | None = None,
) -> Gains:
    """Choose `a`, `c` and `A` from a few measurements at `x0`, by Spall's semiautomatic rule.

    It measures the noise `samples` times, unless `c` is given, and makes `samples` gradient estimates: 15 measurements
    by default. They are outside the budget of any later run; `calibrated_spsa` makes them inside one, and describes
    the rule and its arguments. The problem's arguments are those of `minimize`. If the loss shows no slope, because
    it is flat or fails at `x0`, `a` is the gain for a slope of 1.

    Args:
        max_evals: The budget of the run that the gains are for.
        estimator: The one that the run will use.

    Examples:
        The worked example in Cotofrei's slides:

        >>> import jax.numpy as jnp, jspsa
        >>> loss = lambda x: x @ jnp.array([10.0, 20.0, 10.0])
        >>> differences = jspsa.estimators.finite_difference()
        >>> gains = jspsa.calibrate(loss, jnp.zeros(3), key=0, max_evals=6000, c=0.5, estimator=differences)
        >>> [round(float(gain), 2) for gain in gains]
        [0.08, 0.5, 100.0]
        >>> method = jspsa.fdsa(**gains._asdict())
    """
    max_evals, paired = checks.whole("max_evals", max_evals), checks.flag("paired", paired)
    rule = Calibration(max_evals, change, c, samples, alpha, paired, simultaneous() if estimator is None else estimator)

    def step(_: Tree, state: CalibratedState, params: Tree, objective: Objective, seed: Seed) -> tuple[Tree, Any]:
        a, c, A = rule.measure(objective, params, seed)
        gains = Gains(jnp.where(a > 0, a, change * (A + 1) ** alpha), c, A)
        return trees.zeros(params), CalibratedState(optax.safe_increment(state.count), gains)

    method = measuring("calibrate", lambda params: CalibratedState(jnp.zeros((), jnp.int32), rule.blank(params)), step)
    problem = {"lower": lower, "upper": upper, "scale": scale, "integer": integer, "log": log, "extras": extras}
    result = minimize(loss, x0, method, key=key, steps=1, final_evals=0, record="state", progress=False, **problem)
    return Gains(*(rows[-1] for rows in result.history["state"].gains))
