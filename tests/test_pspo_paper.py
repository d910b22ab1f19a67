"""The PSPO paper's algorithms as printed, and the faults in them that docs/papers.md reports."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jspsa
from jspsa.estimators import parallel

DRAWS = 4000
KEYS = jax.random.split(jax.random.key(0), DRAWS)


def estimates(loss, x, estimator):
    gradient = jspsa.grad(loss, 1.0, estimator)
    return np.asarray(jax.jit(jax.vmap(lambda key: gradient(x, key=key)))(KEYS))


def noise_errors(p, estimator):
    """The size of the error under noise of 3, with c=1."""
    return np.linalg.norm(estimates(lambda x, key: 3 * jax.random.normal(key), jnp.zeros(p), estimator), axis=1)


def assert_mean(samples, expected, rounding=0.0):
    assert (np.abs(samples.mean(axis=0) - expected) < 4 * samples.std(axis=0) / np.sqrt(DRAWS) + rounding).all()


@pytest.mark.parametrize(("p", "factor"), [(7, 2.1), (15, 3.8), (63, 15.8)])
def test_the_flip_design_is_noisier_for_equal_evaluations(p, factor):
    flip = noise_errors(p, parallel(p, "flip", sides=1)) ** 2 * (p + 1)
    hadamard = noise_errors(p, parallel(p + 1)) ** 2 * 2 * (p + 1)
    assert_mean(hadamard, 9 * p)
    assert_mean(flip / (9 * p), factor, rounding=0.05)


def test_the_least_norm_fit_is_short_by_m_over_p_on_average():
    flips = 1 - 2 * np.eye(5)[:2]
    shares = np.diag(np.linalg.pinv(flips) @ flips)  # the random signs cancel the rest of this projection
    assert shares.mean() == pytest.approx(2 / 5)
    slopes = np.arange(1.0, 6.0)
    assert_mean(estimates(lambda x: x @ slopes, jnp.zeros(5), parallel(2, "flip", sides=1)), shares * slopes)


def test_one_sided_differences_see_a_slope_at_the_optimum():
    found = estimates(lambda x: jnp.sum(x**2), jnp.zeros(5), parallel(5, "flip", sides=1))
    np.testing.assert_allclose(np.linalg.norm(found, axis=1), 3.73, atol=0.005)


@pytest.mark.parametrize(("p", "error"), [(5, 2.1), (63, 3.9)])
def test_theorem_1_fails_on_the_flip_design_and_holds_on_the_orthogonal(p, error):
    rounds = 9 * p  # for a tolerance of 1
    assert_mean(noise_errors(p, parallel(rounds, "flip", sides=1)), error, rounding=0.05)
    assert noise_errors(p, parallel(rounds)).mean() < 0.75


def test_algorithm_2_follows_a_numpy_loop_and_overstates_curvature_p_times():
    p, steps, c = 4, 6, 0.1
    hessian = np.diag([1.0, 2.0, 3.0, 4.0]) + 0.5
    x = np.array([3.0, -2.0, 1.0, 4.0])
    run = jspsa.AskTell(x, jspsa.pspo(c, variant="paper"), key=0, steps=steps)
    waiting = []

    def psp(at, rounds):
        """Algorithm 1, on the signs that the method drew."""
        if not waiting:
            points = run.ask()
            run.tell(np.sum(points @ hessian * points, axis=1) / 2)
            waiting.extend(points)
        *probes, centre = (waiting.pop(0) for _ in range(rounds + 1))
        np.testing.assert_allclose(centre, at, atol=1e-4)
        delta = np.sign(probes - centre)
        changes = [((at + c * row) @ hessian @ (at + c * row) - at @ hessian @ at) / 2 for row in delta]
        return np.linalg.lstsq(delta, changes)[0] / c

    new = psp(x, 1)
    d, i = -new, 0
    for _ in range(steps):
        old, new = new, psp(x, p)
        unit = d / np.linalg.norm(d)
        half = np.outer((psp(x + unit, p) - psp(x - unit, p)) / 2, 1 / unit)
        curvature = d @ (half + half.T) @ d / 2
        assert curvature / (d @ hessian @ d) == pytest.approx(p, rel=0.25)  # one-sided differences blur it
        x = x - new @ d / curvature * d
        d, i = -new + new @ (new - old) / (old @ old) * d, i + 1
        if i == p or -new @ d <= 0:
            d, i = -new, 0
    run.tell(np.zeros(len(run.ask())))
    np.testing.assert_allclose(run.result().x, x, atol=1e-4)
    assert run.result().nfev == 2 + steps * 3 * (p + 1) + 1


def test_algorithm_2_stalls_and_some_runs_diverge():
    sphere, method = jspsa.problems.sphere(), jspsa.pspo(1.0, rounds=5, variant="paper")
    result = jspsa.study(sphere.loss, sphere.start, method, key=0, replicates=1024, steps=100, record="x", every=100)
    losses = sphere.mean(result.history["x"][:, -1])  # where they went: the `x` of one that diverged is from before
    assert 2.5 < np.median(losses) < 4.5
    assert losses.max() > 1e6
    assert (result.status[losses > 1e6] == jspsa.Status.DIVERGED.code).all()
