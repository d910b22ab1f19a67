"""The test problems, against their formulas, SciPy and a plain NumPy epidemic."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

from jspsa import problems
from jspsa.problems._epidemic import binomial_quantile

KEYS = jax.random.split(jax.random.key(0), 2000)


def test_equal_arguments_give_the_same_problem():
    assert problems.sphere() is problems.sphere(5, noise=3) is problems.sphere(p=5.0, noise=np.float32(3))
    assert problems.sphere() is not problems.sphere(noise=1.0)
    assert problems.maryak_chin() is problems.maryak_chin(p=5)
    assert problems.epidemic() is problems.epidemic()
    with pytest.raises(ValueError, match="read-only"):
        problems.sphere().optimum[0] = 2.0


def test_the_sphere_has_the_papers_noise_and_starts():
    sphere = problems.sphere()
    assert sphere.mean([[0, 1, 2, 3, 4], sphere.optimum]).tolist() == [15.0, 0.0]
    values = jax.vmap(sphere.loss, (None, 0))(jnp.zeros(5), KEYS)
    assert stats.kstest(values, stats.norm(5, 3).cdf).pvalue > 0.001
    assert stats.kstest(jax.vmap(sphere.start)(KEYS).ravel(), stats.uniform(-5, 10).cdf).pvalue > 0.001


def test_maryak_and_chins_function_has_the_minima_of_their_table():
    problem = problems.maryak_chin()
    assert problem.minimum == -20.0
    for ridges, expected in ((2, -18.05), (4, -16.09)):
        along = jax.jit(lambda t, ridges=ridges: problem.mean(t * (jnp.arange(5) < ridges)))
        assert optimize.minimize_scalar(along, bounds=(2.5, 3.5)).fun == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("n, hazard", [(0, 0.1), (3, 0.06), (760, 0.0), (760, 0.001), (400, 0.12), (763, 1.0), (9, 99)])
def test_binomial_draws_are_scipys_quantiles(n, hazard):
    chances = (np.arange(500) + 0.5) / 500
    drawn = jax.vmap(binomial_quantile, (0, None, None))(chances, float(n), float(hazard))
    gaps = np.abs(drawn - stats.binom.ppf(chances, n, -np.expm1(-hazard)))
    assert gaps.max() <= 1 and gaps.mean() < 0.01  # rounding may move a chance across a step


def test_the_highest_chance_stays_in_the_tail():
    hazards = np.linspace(0.01, 0.3, 500)
    drawn = jax.vmap(binomial_quantile, (None, None, 0))(np.float32(1 - 2**-24), 700.0, hazards)
    assert (drawn <= stats.binom.isf(1e-9, 700, -np.expm1(-hazards))).all()


def test_the_epidemic_follows_a_numpy_chain_binomial():
    rng, size = np.random.default_rng(0), len(KEYS)
    susceptible, ill, curve = np.full(size, 760), np.full(size, 3), []
    for _ in range(14):
        curve.append(ill)
        for _ in range(8):
            infected = rng.binomial(susceptible, 1 - np.exp(-1.85 / 8 * ill / 763))
            susceptible, ill = susceptible - infected, ill + infected - rng.binomial(ill, 1 - np.exp(-0.48 / 8))
    flu, theirs = problems.epidemic(), np.transpose(curve)
    ours = np.asarray(jax.jit(jax.vmap(flu.simulate, (None, 0)))(flu.optimum, KEYS))
    assert (abs(ours.mean(0) - theirs.mean(0)) <= 4 * np.sqrt(2 * theirs.var(0) / size)).all()
    errors = np.sqrt(np.mean((theirs - flu.in_bed) ** 2, axis=1))
    assert abs(flu.minimum - errors.mean()) < 4 * errors.std() * np.sqrt(1 / size + 1 / 1024)


def test_the_epidemics_optimum_beats_its_neighbours():
    flu = problems.epidemic()
    means = flu.mean(flu.optimum * np.array([[1, 1], [1.06, 1], [0.94, 1], [1, 1.06], [1, 0.94]]))
    assert means.argmin() == 0


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="`p`"):
        problems.sphere(0)
    with pytest.raises(ValueError, match="`noise`"):
        problems.maryak_chin(noise=-1)
    with pytest.raises(ValueError, match="5 parameters"):
        problems.sphere().mean([1.0, 2.0])
