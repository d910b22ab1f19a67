"""A solved run is not doubted, advice is new, and a run that went wrong says so and keeps its last good point."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jspsa
from jspsa import Diagnosis, Status

PAIRED = jspsa.spsa(a=0.3, c=0.3, A=10, paired=True)


def bowl(x, key, height, tilt, noise):
    """Pairing cancels `noise`, but not `tilt`."""
    draws = jax.random.normal(key, (4,))
    return height * jnp.sum((x - 1) ** 2) + tilt * jnp.sum(x * draws[1:]) + noise * draws[0]


def run(method, height, tilt, noise):
    extras = {"height": height, "tilt": tilt, "noise": noise}
    return jspsa.study(bowl, np.zeros(3), method, key=0, replicates=100, max_evals=1200, lower=-99, extras=extras)


@pytest.mark.parametrize(("method", "noise"), [(PAIRED, 30.0), (jspsa.pspo(c=0.3), 3.0)])
def test_a_method_that_sees_through_the_noise_is_not_doubted(method, noise):
    result = run(method, 1.0, 0.0, noise)
    assert np.mean(np.sum((result.x - 1) ** 2, 1) < 0.3) > 0.9 and np.mean(result.diagnosis != 0) <= 0.1
    assert np.mean(run(method, 0.0, 1.0, 1.0).diagnosis != 0) > 0.8


def test_advice_names_nothing_that_is_set():
    message = run(PAIRED, 0.0, 1.0, 1.0).message
    assert "lost in the noise" in message and "paired" not in message
    failed = run(PAIRED, np.nan, 1.0, 1.0).message
    assert "narrow the bounds" in failed and "set bounds" not in failed


@pytest.mark.parametrize("bound", [np.inf, 5])
@pytest.mark.parametrize(("wild", "call"), [(1e4, 99), (-1e4, 98), (1e4, 94)])
def test_a_run_that_one_wild_value_throws_far_returns_the_point_before(wild, call, bound):
    calls = itertools.count()
    loss = jspsa.blackbox(lambda x: wild if next(calls) == call else np.sum((x - 1) ** 2))
    result = jspsa.minimize(loss, [0.0, 0.0], jspsa.spsa(a=0.3, c=0.5), key=0, steps=50, lower=-bound, upper=bound)
    assert result.status == Status.DIVERGED and np.isnan(result.fun)
    np.testing.assert_allclose(result.x, 1, atol=0.05)


def test_a_tolerance_that_holds_at_the_start_is_no_success():
    solve = lambda x0: jspsa.minimize(lambda x: -jnp.exp(-(x**2)), x0, jspsa.spsa(0.5, 0.1), key=0, steps=99, xtol=1e-3)
    stuck, solved = solve(6.0), solve(1.0)
    assert (stuck.status, stuck.diagnosis, stuck.success) == (Status.STALLED, Diagnosis.NEVER_MOVED, False)
    assert (solved.status, solved.diagnosis, solved.success) == (Status.XTOL, Diagnosis.NONE, True)


def test_calibrated_spsa_costs_what_its_docs_say():
    assert jspsa.minimize(jnp.square, 1.0, jspsa.calibrated_spsa(1000), key=0, steps=10).nfev == 17 + 9 * 2 + 40
