"""The data's noise as modellers describe it, and what `fit` does with earlier runs, workers and a projection."""

import functools
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import optax
import pytest
from matplotlib.figure import Figure
from scipy import optimize

import jspsa

T = np.arange(1.0, 13)
BOX = {"lower": [0.0, -3.0], "upper": [6.0, 3.0]}
SLOPES = np.stack([np.sqrt(T), np.sin(T)], axis=1)
WALK = 0.3**2 * np.minimum.outer(T, T)
GAIN = np.linalg.solve(WALK, SLOPES)
IDEAL = np.linalg.inv(SLOPES.T @ GAIN)  # the covariance of generalized least squares


def walk(x, rng):
    return SLOPES @ x + np.cumsum(0.3 * rng.normal(size=12))


def fit_walk(data, key, model=None, max_evals=200, **options):
    return jspsa.fit(
        model or jspsa.blackbox(walk),
        [2.0, 0.5],
        data,
        sigma="simulator",
        key=key,
        max_evals=max_evals,
        **BOX,
        **options,
    )


def assert_as_good_as_ideal(result, data):
    errors = np.sqrt(np.diag(IDEAL))
    assert (np.abs(result.x - IDEAL @ GAIN.T @ data) < errors).all()
    np.testing.assert_allclose(result.x_stderr, errors, rtol=0.35)


@functools.cache
def first_fit():
    data = walk(np.array([3.0, 1.0]), np.random.default_rng(0))
    return data, fit_walk(data, 0)


def test_intervals_hold_the_truth_when_the_data_is_one_run():
    rng, truth, sets = np.random.default_rng(1), np.array([3.0, 1.0]), 40
    low, high = np.stack([fit_walk(walk(truth, rng), key).x_interval() for key in range(sets)], axis=1)
    assert (np.mean((low <= truth) & (truth <= high), axis=0) >= 0.95 - 2.5 * np.sqrt(0.95 * 0.05 / sets)).all()
    np.testing.assert_allclose(np.median(high - low, axis=0), 3.92 * np.sqrt(np.diag(IDEAL)), rtol=0.2)


def test_after_a_revised_count_no_run_is_paid_for_again():
    (data, old), calls = first_fit(), []
    revised = data + 0.3 * (T == 1)
    new = fit_walk(revised, 0, jspsa.blackbox(lambda x, rng: calls.append(1) or walk(x, rng)), 12, earlier=old)
    assert len(calls) == new.nfev <= 12 and new.diagnosis == 0
    assert (np.abs(new.x - IDEAL @ GAIN.T @ revised) < np.sqrt(np.diag(IDEAL))).all()
    np.testing.assert_allclose(new.x - old.x, 0.3 * IDEAL @ GAIN[0], atol=0.07)


def test_the_errors_after_a_revised_count_are_near_the_ideal():
    """An error that rests on 200 runs is itself good to 15%, so one fit would say little."""
    rng, errors = np.random.default_rng(2), []
    for key in range(12):
        data = walk(np.array([3.0, 1.0]), rng)
        errors.append(fit_walk(data + 0.3 * (T == 1), key, max_evals=12, earlier=fit_walk(data, key)).x_stderr)
    np.testing.assert_allclose(np.mean(errors, axis=0), np.sqrt(np.diag(IDEAL)), rtol=0.2)


def test_an_asynchronous_fit_is_as_good():
    def slow(x, rng):
        time.sleep(0.002 * rng.exponential())
        return walk(x, rng)

    with ThreadPoolExecutor(4) as pool:
        result = fit_walk(first_fit()[0], 0, jspsa.blackbox(slow, executor=pool), asynchronous=True)
    assert result.nfev <= 200
    np.testing.assert_array_less(np.abs(result.x - IDEAL @ GAIN.T @ first_fit()[0]), 2 * np.sqrt(np.diag(IDEAL)))
    np.testing.assert_allclose(result.x_stderr, np.sqrt(np.diag(IDEAL)), rtol=0.5)


def test_the_band_is_of_the_runs_themselves():
    data, result = first_fit()
    ax = jspsa.plot.fit(result, data, "simulator", ax=Figure().subplots())
    band = ax.collections[0].get_paths()[0].vertices
    assert np.nanmin(result.runs) <= band[:, 1].min() and np.isfinite(result.runs[:, 0]).sum() > 2 * result.fun_evals
    assert np.ptp(band[band[:, 0] == 11, 1]) == pytest.approx(2 * 1.645 * np.sqrt(WALK[-1, -1]), rel=0.35)


def test_counts_a_function_and_a_prior_give_the_greatest_posterior():
    def means(x):
        return {"cases": x["size"] * np.exp(-x["rate"] * T), "visits": x["size"] * x["held"] / T}

    def cost(point):
        m = means({"size": point[0], "rate": np.exp(point[1]), "held": 2.0})
        poisson = m["cases"] - data["cases"] * np.log(m["cases"])
        negative_binomial = (data["visits"] + 5) * np.log(m["visits"] + 5) - data["visits"] * np.log(m["visits"])
        return np.sum(poisson + negative_binomial) + (point[1] - np.log(0.2)) ** 2 / (2 * 0.1**2)

    rng, start = np.random.default_rng(0), {"size": 10.0, "rate": 0.5, "held": 2.0}
    data = {name: rng.poisson(mean) for name, mean in means({"size": 20, "rate": 0.3, "held": 2}).items()}
    options = {"sigma": {"cases": "poisson", "visits": lambda m: (m + m**2 / 5) ** 0.5}, "prior": {"rate": (0.2, 0.1)}}
    options |= {"lower": {"held": 2.0}, "upper": {"held": 2.0}, "log": {"rate": True}}
    result = jspsa.fit(jspsa.blackbox(means), start, data, key=0, max_evals=300, **options)

    size, rate = np.array(optimize.minimize(cost, [20, -1.2], method="Nelder-Mead", tol=1e-10).x)
    assert result.x == pytest.approx({"size": size, "rate": np.exp(rate), "held": 2}, rel=1e-3)
    cases, visits = means(result.x).values()
    slopes = np.r_[np.c_[cases / size, -np.exp(rate) * T * cases], np.c_[visits / size, 0 * T]]
    information = slopes.T / np.r_[cases, visits + visits**2 / 5] @ slopes + np.diag([0, 100])
    errors = np.sqrt(np.diag(np.linalg.inv(information))) * [1, np.exp(rate)]
    assert result.x_stderr == pytest.approx({"size": errors[0], "rate": errors[1], "held": 0}, rel=0.01)
    assert "on 22 degrees of freedom" in str(result)  # the parameter that is held costs none


def test_a_covariance_and_a_projection_give_least_squares_on_the_simplex():
    slopes, rng = np.c_[SLOPES, np.cos(T)], np.random.default_rng(0)
    data, seen = slopes @ [0.5, 0.3, 0.2] + 0.1 * walk(np.zeros(2), rng), T != 4
    options = {"covariance": WALK / 100, "projection": optax.projections.projection_simplex, "key": 0, "max_evals": 200}
    result = jspsa.fit(jspsa.blackbox(lambda x: slopes @ x), [0.2, 0.3, 0.5], np.where(seen, data, np.nan), **options)

    plane, weights = np.array([[1, 0], [0, 1], [-1, -1]]), np.linalg.inv(WALK[seen][:, seen] / 100)
    reduced = (slopes @ plane)[seen]
    covariance = np.linalg.inv(reduced.T @ weights @ reduced)
    best = plane @ covariance @ reduced.T @ weights @ (data - slopes[:, 2])[seen] + [0, 0, 1]
    np.testing.assert_allclose(result.x, best, atol=1e-4)
    np.testing.assert_allclose(result.x_covariance, plane @ covariance @ plane.T, rtol=0.01)
    np.testing.assert_allclose(result.x_draws(5, key=0).sum(axis=1), 1, atol=1e-6)
