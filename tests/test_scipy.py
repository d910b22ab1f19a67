"""`scipy_method`, called through `scipy.optimize.minimize`."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import optimize

import jspsa

SPSA = jspsa.spsa(a=0.3, c=0.1)
CENTRE = np.array([1.0, -2.0])


def bowl(x, centre=CENTRE):
    return np.sum((x - centre) ** 2)


def noisy_bowl(x, centre, size, rng):
    return bowl(x, centre) + rng.normal(scale=size)


def solve(fun=bowl, x0=(0, 0), method=SPSA, *, options=None, **keywords):
    options = {"maxiter": 150} if options is None else options
    return optimize.minimize(fun, x0, method=jspsa.scipy_method(method), options=options, **keywords)


def test_it_makes_the_run_of_minimize_and_returns_scipys_result():
    found = solve(args=(np.array([3.0, 4.0]),), options={"maxiter": 150, "seed": 7})
    direct = jspsa.minimize(jspsa.blackbox(lambda x: bowl(x, [3, 4])), [0, 0], SPSA, key=7, steps=150)
    assert isinstance(found, optimize.OptimizeResult)
    np.testing.assert_allclose(found.x, [3, 4], atol=0.01)
    np.testing.assert_array_equal(found.x, direct.x)
    assert (found.fun, found.nit, found.nfev, found.status) == (bowl(found.x, [3, 4]), 150, 301, 0)
    assert found.success is True
    assert "budget is used up" in repr(found)


def test_values_and_parameters_are_float64():
    seen = set()

    def lifted(x):
        seen.add((type(x), x.dtype))
        return bowl(x) + 1e9

    found = solve(lifted, np.zeros(2, np.float32))
    assert seen == {(np.ndarray, np.dtype(np.float64))} and found.x.dtype == np.float64
    np.testing.assert_allclose(found.x, CENTRE, atol=0.01)


def test_a_new_function_compiles_nothing(compilations):
    solve(options={"maxiter": 2})
    compilations.clear()
    solve(lambda x, shift: bowl(x + shift), args=1.0, options={"maxiter": 3})
    assert not compilations


@pytest.mark.parametrize(
    ("bounds", "lower", "upper"),
    [
        ([(None, 0.5), (-1, None)], [-np.inf, -1], [0.5, np.inf]),
        (optimize.Bounds([-np.inf, -1], [0.5, np.inf]), [-np.inf, -1], [0.5, np.inf]),
        (optimize.Bounds(-0.5, 0.5), -0.5, 0.5),
        (np.array([[0, 0], [-3, 3]]), [0, -3], [0, 3]),
    ],
)
def test_no_probe_leaves_the_bounds(bounds, lower, upper):
    points = []
    found = solve(lambda x: points.append(x) or bowl(x), bounds=bounds, options={"maxiter": 1000})
    np.testing.assert_array_equal(points, np.clip(points, lower, upper))
    np.testing.assert_allclose(found.x, np.clip(CENTRE, lower, upper), atol=0.05)


def test_a_callback_of_x_sees_each_step_and_cannot_disturb_it():
    path = []

    def spoil(xk):
        path.append(xk.copy())
        xk[:] = np.nan
        return True

    found = solve(callback=spoil)
    assert len(path) == 150
    np.testing.assert_array_equal(path[-1], found.x)
    np.testing.assert_array_equal(found.x, solve().x)


def test_a_callback_of_the_result_stops_the_run():
    values, seen = [], []

    def watch(intermediate_result):
        seen.append(intermediate_result)
        if len(seen) == 4:
            raise StopIteration

    found = solve(lambda x: values.append(bowl(x)) or values[-1], callback=watch)
    assert (found.nit, found.nfev, found.status) == (4, 9, jspsa.Status.CALLBACK)
    assert [(step.nit, step.nfev) for step in seen] == [(1, 2), (2, 4), (3, 6), (4, 8)]
    np.testing.assert_allclose([step.fun for step in seen], np.reshape(values[:8], (4, 2)).mean(axis=1))
    np.testing.assert_array_equal(seen[-1].x, found.x)


def test_tol_ends_the_run_when_steps_are_that_short():
    path = []
    found = solve(tol=1e-4, callback=path.append, options={"maxiter": 5000})
    assert found.status == jspsa.Status.XTOL and found.nit < 5000
    assert np.linalg.norm(np.diff(path[-4:], axis=0), axis=1).max() <= 1e-4


@pytest.mark.parametrize(("options", "nfev"), [({"maxfev": 20}, 19), ({"maxfev": 99, "maxiter": 3}, 7), ({}, 999)])
def test_the_budget(options, nfev):
    calls = []
    assert solve(lambda x: calls.append(x) or bowl(x), options=options).nfev == len(calls) == nfev


def test_the_default_needs_no_gains_and_no_budget():
    rng = np.random.default_rng(0)
    found = solve(noisy_bowl, args=(30 * CENTRE, 1.0, rng), method=None, options={})
    assert found.success and found.nfev == 1000
    assert bowl(found.x, 30 * CENTRE) < 0.1
    assert abs(found.fun - bowl(found.x, 30 * CENTRE)) < 4 * found.fun_stderr


def test_a_method_that_plans_its_budget_keeps_it():
    assert solve(method=jspsa.auto(60), options={}).nfev == 60


def test_the_seed_sets_the_run():
    def end(seed):
        return tuple(solve(options={"maxiter": 40, "seed": seed}).x)

    assert end(1) == end(1) != end(2)
    assert end(np.random.default_rng(0)) == end(np.random.default_rng(0)) != end(np.random.default_rng(1))
    assert end(None) != end(None)


@pytest.mark.parametrize("wrap", [np.atleast_1d, np.atleast_2d, lambda value: [value]])
def test_a_value_may_be_an_array_of_one(wrap):
    assert solve(lambda x: wrap(bowl(x))).fun == solve().fun


def test_a_black_box_keeps_its_executor_and_its_seeds():
    class Pickling(ThreadPoolExecutor):
        calls = 0

        def submit(self, task):
            self.calls += 1
            return super().submit(pickle.loads(pickle.dumps(task)))

    with Pickling(2) as pool:
        box = jspsa.blackbox(noisy_bowl, executor=pool)
        found = solve(box, args=(CENTRE, 0.1), options={"maxiter": 20, "final_evals": 4})
    extras = {"centre": CENTRE, "size": 0.1}
    direct = jspsa.minimize(jspsa.blackbox(noisy_bowl), [0, 0], SPSA, key=0, steps=20, final_evals=4, extras=extras)
    assert pool.calls == found.nfev == 44
    assert (found.fun, found.fun_stderr) == (direct.fun, direct.fun_stderr)


def test_a_gradient_is_not_used_and_says_so():
    with pytest.warns(RuntimeWarning, match="does not use jac") as caught:
        found = solve(lambda x: (bowl(x), np.full(2, np.nan)), jac=True)
    assert caught[0].filename == __file__
    assert found.fun == solve().fun


def test_an_unknown_option_gets_scipys_warning():
    with pytest.warns(optimize.OptimizeWarning, match="Unknown solver options: maxfun.*maxfev"):
        assert solve(options={"maxiter": 2, "maxfun": 3}).nit == 2


def test_it_serves_as_the_local_search_of_basinhopping():
    local = {"method": jspsa.scipy_method(SPSA), "options": {"maxiter": 100}}
    found = optimize.basinhopping(bowl, [0, 0], niter=2, minimizer_kwargs=local, rng=0)
    np.testing.assert_allclose(found.x, CENTRE, atol=0.01)


def test_a_start_outside_the_bounds_is_moved_in_with_a_warning():
    bounds = [(0.5, 1.5), (-3, None)]
    with pytest.warns(optimize.OptimizeWarning, match="not within the bounds") as caught:
        found = solve(x0=[9, -9], bounds=bounds)
    assert caught[0].filename == __file__
    np.testing.assert_array_equal(found.x, solve(x0=[1.5, -3], bounds=bounds).x)
    local = {"method": jspsa.scipy_method(SPSA), "bounds": bounds, "options": {"maxiter": 100}}
    with pytest.warns(optimize.OptimizeWarning):
        found = optimize.basinhopping(bowl, CENTRE, niter=4, stepsize=3, minimizer_kwargs=local, rng=0)
    np.testing.assert_allclose(found.x, CENTRE, atol=0.01)


@pytest.mark.parametrize("gap", [np.ma.masked, np.ma.masked_all(1), [np.ma.masked]])
def test_a_masked_value_is_a_failed_measurement(gap):
    assert solve(lambda x: gap, options={"maxiter": 3}).failures == 7


def test_it_can_be_pickled():
    sent = pickle.loads(pickle.dumps(jspsa.scipy_method(SPSA)))
    assert optimize.minimize(bowl, [0, 0], method=sent, options={"maxiter": 150}).fun == solve().fun


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"constraints": {"type": "ineq", "fun": bowl}}, ValueError, "`constraints`.*add_penalty"),
        ({"constraints": optimize.LinearConstraint([[1, 1]], 0, 1)}, ValueError, "`constraints`"),
        ({"bounds": [(0, 1)] * 3}, ValueError, "`bounds`.*2 parameters"),
        ({"bounds": (0, 1)}, ValueError, "`bounds`.*pair"),
        ({"bounds": [(2, 1)] * 2}, ValueError, "`lower` is above `upper`"),
        ({"options": {"workers": 4}}, ValueError, "`workers` is an option of the default method"),
        ({"tol": -1}, ValueError, "`tol`"),
        ({"options": {"maxfev": 0}}, ValueError, "`maxfev`"),
        ({"options": {"maxiter": 1.5}}, TypeError, "`maxiter`"),
        ({"method": "spsa"}, TypeError, "`method`"),
        ({"fun": lambda x: x}, ValueError, "one real number"),
        ({"fun": lambda x: None}, TypeError, "returned None"),
        ({"fun": lambda x: (bowl(x), x)}, TypeError, "one real number"),
    ],
)
def test_bad_input_names_the_argument(keywords, error, words):
    with pytest.raises(error, match=words):
        solve(**keywords)
