"""`fit` and `gauss_newton`. Cases differ only by numbers where they can, since each compilation takes seconds."""

import functools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import optimize

import jspsa

T, FITS = np.linspace(0, 4, 24), 400
TRUTH = np.array([2.0, 0.7, 0.5])


def mean(x, summed=0.0):
    """With `summed`, the first and last parameters enter only as their sum."""
    decay = jnp.exp(-x[1] * T)
    return x[0] * decay + x[2] * jnp.where(summed, decay, jnp.sin(3 * T) + 1.5)


def simulate(x, key, constant, share, failing, summed):
    noise_key, failure_key = jax.random.split(key)
    output = mean(x, summed) + (constant + share * mean(x, summed)) * jax.random.normal(noise_key, T.shape)
    return output.at[3].set(jnp.where(jax.random.uniform(failure_key) < failing, jnp.nan, output[3]))


@jax.jit
def _fits(sigma, claimed, extras):
    def one(key):
        data_key, fit_key = jax.random.split(key)
        data = mean(TRUTH, extras["summed"]) + sigma * jax.random.normal(data_key, T.shape)
        data = data.at[5].set(jnp.nan)
        return data, jspsa.fit(simulate, np.ones(3), data, key=fit_key, sigma=claimed, max_evals=300, extras=extras)

    return jax.lax.map(one, jax.random.split(jax.random.key(0), FITS), batch_size=20)


def fits(sigma, constant=0.0, share=0.0, failing=0.0, summed=0.0, claimed=None):
    """Fresh data for each, and the results."""
    extras = {"constant": constant, "share": share, "failing": failing, "summed": summed}
    return _fits(sigma, claimed or sigma, extras)


@pytest.mark.parametrize(("sigma", "constant", "failing"), [(0.1, 0.02, 0.0), (0.005, 0.2, 0.0), (0.02, 0.1, 1 / 7)])
def test_intervals_cover_whichever_noise_is_the_larger(sigma, constant, failing):
    _, result = fits(sigma, constant, failing=failing)
    covered = np.mean(np.abs(result.x - TRUTH[None]) <= 1.96 * result.x_stderr, axis=0)
    assert ((covered >= 0.9) & (covered <= 0.99)).all(), covered
    assert result.success.all() and (result.nfev <= 300).all() and "sigma" not in result.message
    assert np.sum(result.failures) / np.sum(result.nfev) == pytest.approx(failing, abs=0.005)


def test_there_is_no_pull_towards_quiet():
    # The mean of the noisy sum of squares is least at amplitudes that are 20% too small.
    np.testing.assert_allclose(np.median(fits(0.01, share=0.5)[1].x, axis=0), TRUTH, rtol=0.05)


@pytest.mark.parametrize("constant", [0.0, 0.05])
def test_parameters_that_enter_as_a_sum_are_named(constant):
    _, result = fits(0.02, constant, summed=1.0)
    assert (np.mean(np.isinf(result.x_stderr) == np.array([True, False, True]), axis=0) > 0.98).all()
    assert "cannot tell `x[0]`, `x[2]`" in result[0].message
    np.testing.assert_allclose(result.x[:, 0] + result.x[:, 2], 2.5, atol=0.1)
    assert np.abs(result.x).max() < 10


def test_a_misfit_far_above_sigma_is_reported():
    assert "far above what `sigma` allows" in fits(0.2, 0.05, claimed=0.02)[1][0].message


def test_a_model_that_always_fails_stays_at_its_start():
    _, result = fits(0.02, failing=1.0)
    assert (result.status == jspsa.Status.FAILED.code).all() and (result.x == 1).all()


def test_with_no_noise_it_agrees_with_minpack():
    x = np.linspace(1, 15, 15)
    growth = lambda b: b[0] / (1 + np.exp(b[1] - b[2] * x)) ** (1 / b[3])
    data, start = growth([700, 5, 0.75, 1.3]) + 20 * np.random.default_rng(0).normal(size=15), [100.0, 10, 1, 1]
    best, covariance = optimize.curve_fit(lambda _, *b: growth(b), x, data, [700, 5, 0.75, 1.3], xtol=1e-13, ftol=1e-13)
    errors = np.sqrt(np.diag(covariance))
    with np.errstate(all="ignore"):
        result = jspsa.fit(jspsa.blackbox(growth), start, data, key=0, max_evals=500)
    assert result.status == jspsa.Status.CONVERGED.code and result.nfev < 500
    np.testing.assert_allclose((result.x - best) / errors, 0, atol=0.01)
    np.testing.assert_allclose(result.x_covariance, covariance, rtol=0.02)
    np.testing.assert_allclose(result.fitted, growth(result.x))


DAYS = pd.Index([f"${day}_$" for day in range(12)])
START = {"$n_$": 8.0, "rate": 1e-2, "floor": 2.0}
DOMAIN = {
    "integer": {"$n_$": True},
    "log": {"rate": True},
    "lower": {"floor": 1.0},
    "key": 1,
    "record": ("points", "x"),
}


def ward(x, seed, noise=0.05):
    rng, ill = np.random.default_rng(seed), x["$n_$"] * np.exp(-100 * x["rate"] * np.arange(12))
    return {"ill": pd.Series(ill + noise * rng.normal(size=12), DAYS), "staff": x["floor"] + noise * rng.normal(size=3)}


WARD = ward({"$n_$": 17, "rate": 2e-3, "floor": 0.5}, 0, noise=0)


def fit_ward(max_evals=400, **options):
    with ThreadPoolExecutor(2) as pool:
        method = jspsa.gauss_newton(max_evals, workers=5, paired=True)
        return jspsa.fit(jspsa.blackbox(ward, executor=pool), START, WARD, method, sigma=0.1, **DOMAIN, **options)


ward_result = functools.cache(fit_ward)


def test_whole_numbers_logarithms_and_bounds():
    result = ward_result()
    assert result.x == {"$n_$": 17, "rate": pytest.approx(2e-3, rel=0.01), "floor": 1.0}
    points, errors = result.points["x"], result.x_stderr
    assert (points["$n_$"] % 1 == 0).all() and (points["floor"] >= 1).all()
    decay = np.exp(-0.2 * np.arange(12))
    jacobian = np.stack([decay, -1700 * np.arange(12) * decay], axis=1) / 0.1
    expected = np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)))
    np.testing.assert_allclose([errors["$n_$"], errors["rate"]], expected, rtol=0.1)
    assert errors["floor"] == np.inf and "lower bound of `floor`" in result.message
    assert f"± {errors['rate']:.2g}" in str(result)


def test_steps_fill_the_workers_and_pairs_share_seeds():
    table = ward_result().to_pandas().query(f"nit < {ward_result().nit}")
    assert (table.groupby("nit").size() % 5 == 0).all()
    # Two runs at the centre, and four pairs of probes.
    assert sorted(table.query("nit == 0").groupby("seed").size()) == [1, 1, 2, 2, 2, 2]


def interrupt(progress):
    if progress.nit == 5:
        raise KeyboardInterrupt


def test_ask_tell_and_a_checkpoint_make_the_same_run(tmp_path):
    run = jspsa.AskTell(START, jspsa.gauss_newton(400, workers=5, paired=True), data=WARD, sigma=0.1, **DOMAIN)
    while not run.done:
        points = run.ask()
        run.tell([ward({name: points[name][i] for name in points}, seed) for i, seed in enumerate(run.seeds)])
    stopped = fit_ward(checkpoint=tmp_path / "run.jspsa", callback=interrupt)
    assert stopped.status == jspsa.Status.INTERRUPTED.code and stopped.nfev < 100
    fit_ward(checkpoint=tmp_path / "run.jspsa").save(tmp_path / "result.jspsa")
    for result in (run.result(), jspsa.Result.load(tmp_path / "result.jspsa")):
        assert (result.x, result.x_stderr) == (ward_result().x, ward_result().x_stderr)
        assert result.x_interval() == ward_result().x_interval()


def test_the_figure_has_the_data_the_mean_and_the_residuals():
    result, figure = ward_result(), Figure()
    jspsa.plot.fit(result, WARD, 0.1, ax=figure.subplots())
    ill, below, staff, _ = figure.axes
    assert (ill.get_ylabel(), staff.get_ylabel(), below.get_xticklabels()[0].get_text()) == ("ill", "staff", "$0_$")
    np.testing.assert_array_equal([line.get_ydata() for line in ill.lines], [result.fitted["ill"], WARD["ill"]])
    np.testing.assert_allclose(below.lines[0].get_ydata(), (WARD["ill"] - result.fitted["ill"]) / 0.1)
    figure.draw_without_rendering()  # as a formula, `$0_$` would raise
    with pytest.raises(ValueError, match="`series` has 'il'"):
        jspsa.plot.fit(result, WARD, series="il")


def test_figures_take_parameters_by_name_as_plain_text():
    result, figure = ward_result(), Figure()
    first, second, third = figure.subplots(1, 3)
    rows = result.history["x"]
    jspsa.plot.convergence({"_$run_$": result}, "$n_$", ax=first)
    np.testing.assert_array_equal(first.lines[0].get_ydata(), rows["$n_$"])
    assert (first.get_ylabel(), first.get_legend().texts[0].get_text()) == ("$n_$", "_$run_$")
    jspsa.plot.paths(result, lambda x: x["rate"] * x["$n_$"], names=["rate", "$n_$"], ax=second)
    np.testing.assert_array_equal(second.lines[0].get_xydata(), np.c_[rows["rate"], rows["$n_$"]])
    many = fits(0.1, 0.02)[1]
    jspsa.plot.histogram(many, "x[1]", bins=5, ax=third)
    np.testing.assert_array_equal(third.patches[0].get_data().values, np.histogram(many.x[:, 1], 5)[0])
    figure.draw_without_rendering()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jspsa.minimize(jnp.sum, [1.0], jspsa.gauss_newton(100), key=0), "`jspsa.fit`"),
        (lambda: jspsa.fit(lambda x: x, [1.0], [2.0], key=0, max_evals=100, maximize=True), "without `maximize`"),
        (lambda: jspsa.fit(lambda x: x, [1.0], [2.0], jspsa.gauss_newton(100, paired=True), key=0), "takes none"),
        (lambda: jspsa.fit(lambda x: x, np.ones(5000), np.ones(5000), key=0, max_evals=100), "5,000 x 5,000.*`auto`"),
        (lambda: jspsa.fit(lambda x: x, [1.0], [2.0], key=0), "no budget"),
        (lambda: jspsa.gauss_newton(100, workers=0), "`workers`"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
