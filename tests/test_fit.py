"""`fit` and `gauss_newton`. Cases differ only by numbers where they can, since each compilation takes seconds."""

import functools
import re
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats

import jspsa

T, FITS = np.linspace(0, 4, 24), 400
TRUTH = np.array([2.0, 0.7, 0.5])


def mean(x, summed=0.0):
    """With `summed`, the first and last parameters enter only as their sum."""
    decay = jnp.exp(-x[1] * T)
    return x[0] * decay + x[2] * jnp.where(summed, decay, jnp.sin(3 * T) + 1.5)


def simulate(x, key, constant, share, failing, summed, unit, size):
    x = x / unit
    noise_key, failure_key = jax.random.split(key)
    output = mean(x, summed) + (constant + share * mean(x, summed)) * jax.random.normal(noise_key, T.shape)
    return size * output.at[3].set(jnp.where(jax.random.uniform(failure_key) < failing, jnp.nan, output[3]))


@jax.jit
def _fits(sigma, claimed, extras):
    def one(key):
        data_key, fit_key = jax.random.split(key)
        data = mean(TRUTH, extras["summed"]) + sigma * jax.random.normal(data_key, T.shape)
        data, size = data.at[5].set(jnp.nan), extras["size"]
        start, options = jnp.ones(3) * extras["unit"], {"key": fit_key, "max_evals": 300, "extras": extras}
        return data, jspsa.fit(simulate, start, size * data, sigma=size * claimed, **options)

    return jax.lax.map(one, jax.random.split(jax.random.key(0), FITS), batch_size=20)


@functools.cache
def fits(sigma, constant=0.0, share=0.0, failing=0.0, summed=0.0, claimed=None, unit=1.0, size=1.0):
    """Fresh data for each, and the results."""
    extras = {"constant": constant, "share": share, "failing": failing, "summed": summed, "unit": unit, "size": size}
    return _fits(sigma, claimed or sigma, extras)


@pytest.mark.parametrize(("sigma", "constant", "failing"), [(0.1, 0.02, 0.0), (0.005, 0.2, 0.0), (0.02, 0.1, 1 / 7)])
def test_intervals_cover_whichever_noise_is_the_larger(sigma, constant, failing):
    _, result = fits(sigma, constant, failing=failing)
    covered = np.mean(np.abs(result.x - TRUTH[None]) <= 1.96 * result.x_stderr, axis=0)
    assert ((covered >= 0.9) & (covered <= 0.99)).all(), covered
    assert result.success.all() and (result.nfev <= 300).all() and "sigma" not in result.message
    assert np.sum(result.failures) / np.sum(result.nfev) == pytest.approx(failing, abs=0.005)


def test_errors_are_in_proportion_at_any_size_in_float32():
    usual, tiny = fits(0.1, 0.02, failing=0.0)[1], fits(0.1, 0.02, unit=2.0**-70, size=2.0**-30)[1]
    pairs = [(tiny.x_stderr, usual.x_stderr * 2.0**-70), (tiny.fitted_spread, usual.fitted_spread * 2.0**-30)]
    pairs += [(np.subtract(*tiny.x_interval()), np.subtract(*usual.x_interval()) * 2.0**-70)]
    pairs += [(tiny.fun_stderr, usual.fun_stderr)]
    for small, scaled in pairs:
        np.testing.assert_allclose(np.median(small, axis=0), np.median(scaled, axis=0), rtol=0.02)


def test_p_values_are_uniform_for_a_model_that_fits():
    _, result = fits(0.1, 0.02, failing=0.0)
    texts = [str(one) for one in map(jax.device_get(result).__getitem__, range(100))]
    assert all("on 20 degrees of freedom" in text for text in texts)  # 24 outputs, one missing, and 3 parameters
    assert stats.kstest([float(re.search(r"p = (\S+)", text)[1]) for text in texts], "uniform").pvalue > 0.01


def test_there_is_no_pull_towards_quiet():
    # The mean of the noisy sum of squares is least at amplitudes that are 20% too small.
    np.testing.assert_allclose(np.median(fits(0.01, share=0.5)[1].x, axis=0), TRUTH, rtol=0.05)


@pytest.mark.parametrize("constant", [0.0, 0.05])
def test_parameters_that_enter_as_a_sum_are_named(constant):
    _, result = fits(0.02, constant, summed=1.0)
    assert (np.mean(np.isinf(result.x_stderr) == np.array([True, False, True]), axis=0) > 0.98).all()
    assert "cannot tell `x[0]`, `x[2]`" in result[0].message
    assert constant or "The data cannot tell" in result[0].message  # with no noise, more runs could not help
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


PLACES = np.arange(15.0)


def fit_four(model, start, data, key=0, **options):
    """These share the program of the test above."""
    return jspsa.fit(jspsa.blackbox(model), start, data, jspsa.gauss_newton(500), key=key, **options)


def test_residuals_that_stay_large_do_not_stall_it():
    def brown_dennis(x, t=(1 + PLACES) * 4 / 15):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    start = [25.0, 5, -5, -1]
    best = optimize.minimize(
        lambda x: np.sum(brown_dennis(x) ** 2), start, method="Nelder-Mead", tol=1e-9, options={"maxiter": 10**4}
    )
    assert fit_four(brown_dennis, start, np.zeros(15)).fun == pytest.approx(best.fun, rel=1e-4)


@pytest.mark.parametrize("decimals", [0, 1])
def test_probes_stay_wider_than_the_steps_of_the_output(decimals):
    def rounded(x):
        return np.round(np.r_[x[0] * np.exp(-x[1] * PLACES[:8] / 2), x[2] * PLACES[:7] + x[3]], decimals)

    truth = np.array([20, 0.7, 3.3, 10.2])
    for budget in (200, 500):
        result = fit_four(rounded, [15.0, 1, 2, 8], rounded(truth), max_evals=budget)
        assert (np.abs(result.x - truth) < 4 * result.x_stderr).all() and (result.x_stderr < 0.05 * truth).all()


def test_the_place_of_a_step_is_found():
    jump = lambda x: x[0] * (x[1] < PLACES) + x[2] + x[3] * (PLACES % 2)
    for key, place in enumerate([4.5, 6.5, 9.5]):
        assert abs(fit_four(jump, [1.0, 7.2, 1, 1], jump([2, place, 1.5, 0.5]), key, max_evals=300).x[1] - place) < 0.5


def test_probes_that_overflow_are_not_taken_for_jumps():
    """Osborne's (1972) second function from ten times its usual start, where a rate that turns negative explodes."""
    t = np.arange(65) / 10

    def peaks(x):
        with np.errstate(over="ignore", invalid="ignore"):
            return x[0] * np.exp(-x[4] * t) + x[1:4] @ np.exp(-x[5:8, None] * (t - x[8:, None]) ** 2)

    data = peaks(np.array([1.31, 0.432, 0.634, 0.6, 0.754, 0.904, 1.366, 4.824, 2.399, 4.569, 5.675]))
    start = np.array([13, 6.5, 6.5, 7, 6, 30, 50, 70, 20, 45, 55])
    ends = [jspsa.fit(jspsa.blackbox(peaks), start, data, key=key, max_evals=1200).x for key in range(8)]
    shares = [np.sum((peaks(x) - data) ** 2) / np.sum((peaks(start) - data) ** 2) for x in ends]
    assert max(shares) < 1 and np.quantile(shares, 0.75) < 0.02  # its local minimum, with two peaks lost, has 0.009


def test_the_message_says_what_is_lacking():
    def walk(x, rng, noise=0.3):
        return (
            x[0]
            + x[1] * PLACES
            + x[2] * np.sin(PLACES)
            + x[3] * np.cos(PLACES)
            + np.cumsum(noise * rng.normal(size=15))
        )

    rng, truth = np.random.default_rng(0), [2.0, 1, 3, 1]
    assert 'sigma="simulator"' in fit_four(walk, np.ones(4), walk(truth, rng), max_evals=200).message
    quiet = functools.partial(walk, noise=0.01)
    data = quiet(truth, rng) + 0.3 * rng.normal(size=15)
    assert fit_four(quiet, np.ones(4), data, max_evals=200).message == "The budget is used up."
    assert "still moving" in fit_four(quiet, np.ones(4), 100 * data, max_evals=45).message
    faint = lambda x, rng: walk(x * [1, 1, 1, 0.01], rng, 0.01) + 0.1 * rng.normal(size=15)
    data = walk([2, 1, 3, 0.01], rng, 0.0)
    assert "So few runs cannot tell `x[3]`" in fit_four(faint, np.ones(4), data, max_evals=200).message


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
    band = ill.collections[0].get_paths()[0].vertices
    assert np.ptp(band[band[:, 0] == 11, 1]) == pytest.approx(2 * 1.645 * 0.05, rel=0.35)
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


def described(data=(1.0, 2.0), **options):
    return jspsa.fit(lambda x: x["a"] * jnp.ones(2), {"a": 1.0}, list(data), key=0, max_evals=100, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jspsa.minimize(jnp.sum, [1.0], jspsa.gauss_newton(100), key=0), "`jspsa.fit`"),
        (lambda: jspsa.fit(lambda x: x, [1.0], [2.0], key=0, max_evals=100, maximize=True), "without `maximize`"),
        (lambda: jspsa.fit(lambda x: x, [1.0], [2.0], jspsa.gauss_newton(100, paired=True), key=0), "takes none"),
        (lambda: jspsa.fit(lambda x: x, np.ones(5000), np.ones(5000), key=0, max_evals=100), "5,000 x 5,000.*`auto`"),
        (lambda: jspsa.fit(lambda x: x, [1.0], [2.0], key=0), "no budget"),
        (lambda: described(sigma="normal"), '"simulator".*"poisson"'),
        (lambda: described([-1.0, 2.0], sigma="poisson"), "negative entry"),
        (lambda: described(sigma=lambda mean: np.sqrt(mean)), "`sigma`.*jax.numpy"),
        (lambda: described(sigma=lambda mean: -mean), "not positive"),
        (lambda: described(sigma=1.0, covariance=np.eye(2)), "Give one of them"),
        (lambda: described(covariance=np.eye(3)), r"`covariance` has shape \(3, 3\)"),
        (lambda: described(covariance=np.ones((2, 2))), "positive definite"),
        (lambda: described(prior={"a": 1.0}), "a centre and a standard deviation"),
        (lambda: described(prior={"b": (1.0, 1.0)}), "`prior`.*'b'"),
        (lambda: described(prior={"a": (1.0, 0.0)}), "positive standard deviation"),
        (lambda: described(prior={"a": (-1.0, 1.0)}, log=True), "positive centre"),
        (lambda: described(sigma="poisson", method=jspsa.auto(100)), "`gauss_newton`"),
        (lambda: jspsa.AskTell([1.0], key=0, max_evals=9, prior=(1.0, 1.0)), "`prior` belongs to a fit"),
        (lambda: jspsa.gauss_newton(100, workers=0), "`workers`"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
