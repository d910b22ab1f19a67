"""`minimize` and `study` on a JAX loss."""

import functools
import io
import itertools
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jspsa
from jspsa import Diagnosis, Status, estimators

SPSA = jspsa.spsa(a=0.3, c=0.5, A=10)
DESCENT = jspsa.spsa(a=0.25, c=0.5, alpha=0, gamma=0)  # on x² it halves x at every step
KEY = jax.random.key(3)


def sphere(x, key, noise=0.1, height=1.0):
    return height * jnp.sum((x - 1) ** 2) + noise * jax.random.normal(key)


def square(x):
    return x**2


def anywhere(key):
    return jax.random.uniform(key, (3,), minval=-2, maxval=2)


def test_a_replicate_depends_on_the_key_and_its_index_alone():
    run = functools.partial(jspsa.study, sphere, anywhere, SPSA, key=KEY, steps=30)
    few, many = run(replicates=3), run(replicates=4099)  # several tiles, and padding
    np.testing.assert_allclose(many.x[:3], few.x, rtol=1e-4)
    alone = jspsa.minimize(sphere, anywhere, SPSA, key=jax.random.fold_in(KEY, 4098), steps=30)
    chex.assert_trees_all_close(many[-1], alone, rtol=1e-4, atol=1e-5)
    assert len(np.unique(many.x, axis=0)) == 4099
    text = repr(many)
    assert "4,099 of 4,099: The budget is used up" in text and len(text.splitlines()) < 15
    assert "nfev: 61" in repr(alone)


@pytest.mark.parametrize(
    ("x0", "shape"), [([0, 0], (2,)), (np.array([[0], [0]]), (2, 1)), (0.0, ()), (jnp.zeros(2, jnp.bfloat16), (2,))]
)
def test_starts_run_as_floats(x0, shape):
    result = jspsa.minimize(lambda x: jnp.sum((x - 1) ** 2), x0, SPSA, key=0, steps=200)
    assert result.x.shape == shape
    assert result.x.dtype == (jnp.bfloat16 if isinstance(x0, jax.Array) else jnp.float32)
    np.testing.assert_allclose(np.asarray(result.x, float), 1, atol=0.15)
    assert not np.any(x0)


def test_the_loss_is_traced_once_a_call_and_new_numbers_compile_nothing(compilations):
    chex.clear_trace_counter()
    loss = chex.assert_max_traces(lambda x, key, target: sphere(x - target, key), n=3)  # once more at first
    run = functools.partial(jspsa.minimize, loss, method=SPSA)
    run([0.0, 0.0], key=0, steps=5, lower=-9.0, extras={"target": 1.0})
    compilations.clear()
    result = run([1.0, 2.0], key=1, max_evals=601, lower=-5.0, extras={"target": 4.0})
    assert not compilations
    np.testing.assert_allclose(result.x, 5, atol=0.1)


def test_history_holds_what_was_asked_for_with_the_users_sign():
    record = {"x": "x", "fun": "fun", "measured": "measured", "slope": "gradient", "double": lambda x: 2 * x}
    options = {"key": 0, "maximize": True, "record": record, "every": 2}
    result = jspsa.minimize(lambda x: -(x**2), 8.0, DESCENT, steps=5, **options)
    expected = {
        "nit": [2, 4],
        "nfev": [5, 10],
        "x": [2, 0.5],
        "double": [4, 1],
        "fun": [-4, -0.25],
        "measured": [-16.25, -1.25],
        "slope": [-8, -2],
    }
    assert {name: rows.tolist() for name, rows in result.history.items()} == expected
    assert (result.x, result.fun, result.nfev) == (0.25, -0.0625, 13)


def test_the_cap_counts_the_measurements_at_the_iterate():
    for max_evals, steps in [(4, 1), (6, 1), (7, 2)]:
        result = jspsa.minimize(square, 8.0, DESCENT, key=0, max_evals=max_evals, record="fun")
        assert (result.nit, result.nfev) == (steps, 3 * steps + 1)


def test_a_long_history_crosses_chunks_and_a_reduced_one_is_its_reduction():
    run = functools.partial(
        jspsa.study, sphere, anywhere, SPSA, key=KEY, replicates=33, steps=9001, record="x", every=2
    )
    whole, reduced = run(), run(reduce=lambda v: {"mean": v.mean(0), "most": v.max(0)})
    np.testing.assert_array_equal(whole.history["nit"][5], np.arange(2, 9001, 2))
    np.testing.assert_allclose(reduced.history["x"]["mean"], np.mean(whole.history["x"], 0), atol=1e-5)
    np.testing.assert_allclose(reduced.history["x"]["most"], np.max(whole.history["x"], 0), atol=1e-5)
    assert reduced[4].history["nfev"].shape == (4500,)


def test_drivers_work_under_jit_and_vmap():
    def run(target, **options):
        loss = lambda x: (x - target) ** 2
        return jspsa.study(loss, 0.0, DESCENT, key=0, replicates=3, steps=5, record="x", every=2, **options)

    with jax.checking_leaks():
        results = jax.vmap(run)(jnp.array([4.0, 8.0]))
    np.testing.assert_allclose(results.history["x"][:, 0], [[3, 3.75], [6, 7.5]])
    reduced = jax.jit(lambda target: run(target, reduce=jnp.sum))(4.0)
    assert reduced.history["x"].tolist() == [9, 11.25] and reduced.nit.tolist() == [5] * 3
    by_gain = jax.jit(jax.vmap(lambda a, key: jspsa.minimize(square, 1.0, jspsa.spsa(a, 0.5), key=key, steps=1).x))
    np.testing.assert_allclose(by_gain(jnp.array([0.1, 0.2]), jnp.arange(2)), [0.8, 0.6], rtol=1e-5)
    with pytest.raises(ValueError, match="`callback`.*under `jit`"):
        jax.jit(lambda: jspsa.minimize(square, 1.0, SPSA, key=0, steps=1, callback=print))()


@pytest.mark.parametrize(
    ("rule", "status", "steps"),
    [
        ({"xtol": 0.3}, Status.XTOL, 5),  # the steps are 4, 2, 1, 0.5, 0.25
        ({"gtol": 2.5}, Status.GTOL, 4),  # the slopes are 16, 8, 4, 2
        ({"target": 5.0}, Status.TARGET, 3),  # the means are 64.25, 16.25, 4.25
        ({"target": -1.0}, Status.BUDGET, 49),
    ],
)
def test_stopping_rules(rule, status, steps):
    result = jspsa.minimize(square, 8.0, DESCENT, key=0, steps=50, patience=2, record="x", **rule)
    assert (result.status, result.nit, result.nfev) == (status, steps + 1, 2 * steps + 3)
    assert result.success and len(result.history["x"]) == steps + 1


def test_replicates_that_diverge_or_fail_leave_the_others_untouched():
    def loss(x):
        return jnp.where(x[1] > 5, jnp.nan, jnp.where(x[1] < -5, 50.0, 1.0) * x[0] ** 2)

    def start(key):
        return jnp.array([8.0, 10.0 * jax.random.randint(key, (), -1, 2)])

    method = optax.chain(
        jspsa.estimate_gradient(optax.constant_schedule(0.5), estimators.finite_difference()), optax.sgd(0.25)
    )
    result = jspsa.study(loss, start, method, key=0, replicates=40, steps=60)
    healthy, failing, diverging = (np.asarray(result.x[:, 1] == kind) for kind in (0, 10, -10))
    assert healthy.any() and failing.any() and diverging.any()
    assert np.isfinite(result.x).all() and (abs(result.x[healthy, 0]) < 1e-6).all()
    np.testing.assert_array_equal(result.success, healthy)
    assert (result.status[failing] == Status.FAILED.code).all() and (result.nit[failing] == 25).all()
    assert (result.status[diverging] == Status.DIVERGED.code).all()
    assert "diverged" in result[int(diverging.argmax())].message and "lower `a`" in result.message


def test_a_step_to_infinity_keeps_the_last_finite_point():
    result = jspsa.minimize(lambda x: 1e30 * x, 1.0, jspsa.spsa(a=1e30, c=0.5), key=0, steps=9)
    assert (result.x, result.status, result.nit) == (1.0, Status.DIVERGED, 1)


def test_the_diagnosis_tells_progress_from_noise():
    def share(diagnosis, **extras):
        result = jspsa.study(sphere, np.full(3, 4.0), SPSA, key=0, replicates=200, steps=300, extras=extras)
        assert result.success.all()
        return np.mean(result.diagnosis == diagnosis.code), result.message

    assert share(Diagnosis.NONE, noise=1.0, height=1.0)[0] == 1
    assert share(Diagnosis.NONE, noise=0.0, height=0.01)[0] == 1  # slow but sure
    lost, message = share(Diagnosis.NO_SIGNAL, noise=1.0, height=0.0)
    assert lost > 0.95 and "lost in the noise" in message and "raise `c`" in message
    unstable = jspsa.minimize(square, 8.0, jspsa.spsa(a=1.01, c=0.5, alpha=0), key=0, steps=50)  # grows 2% a step
    assert unstable.diagnosis == Diagnosis.WORSE and "worse than it started" in unstable.message


def test_the_interval_covers_the_true_loss():
    result = jspsa.study(sphere, anywhere, SPSA, key=0, replicates=4000, max_evals=14, final_evals=4)
    low, high = result.fun_interval()
    truth = np.sum((np.asarray(result.x) - 1) ** 2, 1)
    assert np.mean((low < truth) & (truth < high)) == pytest.approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / 4000))
    assert (result.nfev == 14).all() and (result.nit == 5).all()


def test_with_no_final_measurement_none_is_counted():
    result = jspsa.minimize(jnp.square, 1.0, jspsa.spsa(0.1, 0.1), key=0, steps=3, final_evals=0, record="points")
    assert (result.nfev, result.failures, len(result.points["value"])) == (6, 0, 6) and np.isnan(result.fun)


def test_a_failed_last_measurement_is_still_success():
    result = jspsa.minimize(lambda x: jnp.where(x == 4, jnp.nan, x**2), 8.0, DESCENT, key=0, steps=1)
    assert result.success and np.isnan(result.fun) and result.failures == 1
    assert "1 of 3 measurements failed" in result.message


def test_ranges_a_million_apart_converge_alike_with_scale():
    width = np.array([1e-3, 1e3], np.float32)
    loss = lambda x: jnp.sum((x / width - 0.7) ** 2)
    result = jspsa.minimize(
        loss, 0.1 * width, jspsa.spsa(0.3, 0.05), key=0, steps=200, lower=0, upper=width, scale=width
    )
    np.testing.assert_allclose(result.x / width, 0.7, atol=1e-3)


@pytest.mark.parametrize(("start", "c", "scale"), [(15.2, 0.2, 1.0), (15.2, 0.8, 1.0), (0.0, 0.01, 10.0)])
def test_whole_numbers_get_probes_that_differ_and_the_right_mean_slope(start, c, scale):
    loss = lambda n: jnp.where((n == jnp.round(n)) & (n >= 0), 3 * n, jnp.nan)
    options = {"integer": True, "lower": -0.5, "scale": scale, "record": "gradient"}
    result = jspsa.study(loss, start, jspsa.spsa(0.0, c, gamma=0), key=0, replicates=20, steps=200, **options)
    slopes = np.asarray(result.history["gradient"])
    assert not result.failures.any() and slopes.min() > 0
    assert slopes.mean() == pytest.approx(3, abs=4 * slopes.std() / np.sqrt(slopes.size) + 1e-3)
    assert (result.x == round(start)).all()


def test_a_callback_sees_named_fields_and_may_stop_the_run():
    seen = []

    def callback(progress):
        seen.append((int(progress.nit), int(progress.nfev), float(progress.x), float(progress.fun)))
        return progress.x < 1

    result = jspsa.minimize(square, 8.0, DESCENT, key=0, steps=50, callback=callback, record="fun", every=2)
    assert seen == [(2, 5, 2.0, 4.0), (4, 10, 0.5, 0.25)]
    assert (result.status, result.nit, result.success) == (Status.CALLBACK, 4, True)


def test_an_endless_run_ends_at_the_time_limit_or_with_ctrl_c(ctrl_c):
    run = functools.partial(jspsa.study, sphere, anywhere, SPSA, key=KEY, replicates=4099)
    timed = run(steps=10**9, time_limit=0.05)
    assert (timed.status == Status.TIME_LIMIT.code).all()

    calls = itertools.count(1)
    interrupted = run(steps=1000, callback=lambda _: next(calls) == 3 and ctrl_c())
    assert (interrupted.status == Status.INTERRUPTED.code).all() and not interrupted.success.any()
    np.testing.assert_array_equal(interrupted.x, run(steps=3).x)


def test_the_bar_shows_on_a_terminal_and_nowhere_else(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr("jspsa._supervise.progress_bar._DELAY_SECONDS", 0)
    for stream, progress, shown in [(Terminal(), None, True), (io.StringIO(), None, False), (Terminal(), False, False)]:
        monkeypatch.setattr(sys, "stderr", stream)
        jspsa.minimize(square, 8.0, DESCENT, key=0, steps=500, progress=progress)
        assert ("/500" in stream.getvalue()) == shown


def test_a_transformation_from_elsewhere_may_call_value_fn():
    def update(updates, state, params, *, value_fn, key, **extras):
        return jnp.where(value_fn(params - 1, key=key) < value_fn(params, key=key), -1.0, 0.0), state

    method = optax.GradientTransformationExtraArgs(optax.init_empty_state, update)
    result = jspsa.minimize(square, 3.0, method, key=0, max_evals=12)
    assert (result.x, result.nfev) == (0, 11)


def branching(x):
    return x[0] if x[0] > 0 else -x[0]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"loss": lambda x: x}, r"shape \(2,\).*scalar"),
        ({"loss": lambda x: None}, "returned None"),
        ({"loss": lambda x: (x[0], {})}, "returned a tuple"),
        ({"loss": lambda x: 1j * x[0]}, "complex"),
        ({"loss": branching}, "blackbox"),
        ({"loss": lambda x: np.linalg.norm(x)}, "blackbox"),
        ({"loss": 3}, "`loss` must be a function"),
        ({"x0": {"a": np.array([0, np.nan])}}, r"`x0` holds NaN.*\['a'\]"),
        ({"x0": ["a", "b"]}, r"`x0\[0\]`"),
        ({"x0": np.array([1j])}, "`x0`"),
        ({"x0": {}}, "nothing to optimize"),
        ({"x0": lambda key: jnp.ones(2), "upper": 0.5}, "`x0` drew"),
        ({"x0": lambda key: jnp.full(2, jnp.nan)}, "`x0` drew"),
        ({"lower": 1, "upper": 0}, "`lower` is above `upper`"),
        ({"lower": np.nan}, "`lower`"),
        ({"lower": [0, 1]}, "`x0` is outside"),
        ({"upper": [1, 1, 1]}, r"`upper` has shape \(3,\), not \(2,\)"),
        ({"lower": [(0, 1), (0, 1)]}, "`lower` has shape"),
        ({"x0": {"a": 0.0}, "scale": {"b": 1}}, "`scale` is not structured"),
        ({"scale": [1, 0]}, "`scale` must be positive"),
        ({"integer": [0, 2]}, "`integer` must be a mask"),
        ({"x0": [0.5, 0.5], "integer": True, "lower": 0.2, "upper": 0.8}, "No whole number"),
        ({"replicates": 0}, "`replicates` must be at least 1"),
        ({"replicates": 2 * 10**9, "x0": np.zeros(1000)}, "GiB.*limit"),
        ({"steps": None}, "no budget.*a step costs 2 measurements"),
        ({"steps": None, "method": None}, "no budget"),
        ({"steps": 2.5}, "`steps` must be a whole"),
        ({"max_evals": 2}, "costs 2 measurements"),
        ({"key": None}, "`key` must"),
        ({"key": 0.5}, "`key` must"),
        ({"method": jspsa.spsa}, "`method` must"),
        ({"method": optax.sgd(0.1)}, "never measures"),
        ({"record": "loss"}, "`record` must be one of"),
        ({"record": "x", "steps": 10**9, "replicates": 10**5}, r"history.*GiB.*limit"),
        ({"reduce": jnp.mean}, "`reduce`"),
        ({"extras": {"key": 1}}, "`extras` cannot"),
        ({"extras": (1,)}, "`extras` must be a dict"),
        ({"xtol": -1}, "`xtol` must"),
        ({"devices": 2}, "`devices` must"),
        ({"checkpoint": True}, "`checkpoint` must"),
    ],
)
def test_bad_input_is_named(changes, words):
    arguments = {"loss": jnp.sum, "x0": [0.0, 0.0], "method": SPSA, "key": 0, "steps": 5, "replicates": 2} | changes
    with pytest.raises((ValueError, TypeError), match=words):
        jspsa.study(**arguments)
