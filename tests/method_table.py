"""The table of methods. A row here is all it takes to join the conformance suite.

Each is set for a quadratic with curvature 2 whose optimum lies a unit or two away, under noise of 0.05.
"""

from typing import Any, NamedTuple

import jax
import optax

import jspsa
from jspsa import estimators


class Entry(NamedTuple):
    method: Any
    linear_memory: bool = True  # first order, with no more measurements in a step for more parameters
    rests_when_flat: bool = True  # false if it moves at random, or takes the level of the loss for a slope
    takes_differences: bool = True  # false if it needs the loss itself
    max_evals: int = 1200  # enough to remove nine tenths of the gap


METHODS = {
    "auto": Entry(jspsa.auto(1200)),
    "surrogate": Entry(jspsa.surrogate(40), linear_memory=False, takes_differences=False, max_evals=40),
    "spsa": Entry(jspsa.spsa(a=0.3, c=0.3, A=10)),
    "optax_chain": Entry(optax.chain(jspsa.estimate_gradient(c=0.3), optax.sgd(0.02, 0.5), jspsa.keep_in_bounds())),
    "parallel": Entry(jspsa.spsa(a=0.3, c=0.3, estimator=estimators.parallel(3))),
    "low_rank": Entry(jspsa.spsa(a=0.3, c=0.3, A=10, estimator=estimators.low_rank(2))),
    "tuning_free": Entry(jspsa.tuning_free(400), takes_differences=False),
    "spsa2": Entry(jspsa.spsa2(a=0.5, c=0.3, A=10), linear_memory=False, takes_differences=False),
    "fdsa2": Entry(jspsa.fdsa2(a=0.5, c=0.3), linear_memory=False, takes_differences=False),
    "pspo": Entry(jspsa.pspo(c=0.3), linear_memory=False, takes_differences=False),
    "fdsa": Entry(jspsa.fdsa(a=0.3, c=0.3, A=10, sides=1), linear_memory=False),
    "rdsa": Entry(jspsa.rdsa(a=0.3, c=0.3, A=10)),
    "global_spsa": Entry(jspsa.global_spsa(a=0.3, c=0.3, q=0.001, A=10), rests_when_flat=False),
    "smoothed_sa": Entry(jspsa.smoothed_sa(a=0.3, c=1.0, distribution="cauchy")),
    "calibrated_blocked": Entry(
        optax.chain(jspsa.calibrated_spsa(1200, 0.3), jspsa.block_by_size(2.0), jspsa.block_by_loss(0.1))
    ),
    "kernel_penalty_kesten": Entry(
        optax.chain(
            jspsa.estimate_gradient(0.5, estimators.kernel()),
            jspsa.add_penalty(lambda x: optax.tree.sum(jax.tree.map(lambda v: jax.nn.relu(v - 1e4) ** 2, x))),
            jspsa.kesten(a=0.5, A=10),
        )
    ),
    "higher_order_projected_averaged": Entry(
        jspsa.average_iterates(
            optax.chain(
                jspsa.spsa(a=0.5, c=1.0, A=10, estimator=estimators.higher_order()),
                jspsa.project(lambda x: optax.projections.projection_l2_ball(x, 1e4)),
            ),
            window=10,
        ),
        linear_memory=False,
    ),
    "blocks": Entry(
        optax.chain(
            jspsa.estimate_gradient(0.3, estimators.simultaneous(2)),
            jspsa.smooth_gradient(0.5),
            jspsa.robbins_monro(0.5, A=10),
            jspsa.inject_noise(0.001),
            jspsa.keep_in_bounds(),
        ),
        rests_when_flat=False,
    ),
    "one_measurement": Entry(
        jspsa.spsa(a=0.1, c=1.0, A=50, estimator=estimators.one_measurement()), takes_differences=False
    ),
    "random_search": Entry(jspsa.random_search(0.5, variant="enhanced", samples=2), takes_differences=False),
    "nelder_mead": Entry(jspsa.nelder_mead(1.0), linear_memory=False, takes_differences=False, max_evals=300),
    "genetic": Entry(jspsa.genetic(3.0, mutation=0.05), rests_when_flat=False, takes_differences=False),
    "yakowitz": Entry(jspsa.yakowitz(a=0.3, c=0.3, spread=2.0), linear_memory=False, takes_differences=False),
}

# These measure more than a loss, so the suite's losses cannot serve them. Each has a file of its own tests.
ELSEWHERE = {"qnspsa": "test_newton.py", "adaptive_jacobian": "test_newton.py", "gauss_newton": "test_fit.py"}
ELSEWHERE |= {"per_example": "test_per_example.py"}
