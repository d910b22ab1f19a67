"""The first-order methods and the blocks, against plain NumPy loops, closed forms and the slides' examples."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jspsa

KEY = jax.random.key(5)
STREAM = np.random.default_rng(0).normal(size=(12, 3)).astype(np.float32)


def path(method, x, stream, reading=lambda x, item: item, **extras):
    """The iterates when step k's incoming updates are `reading(x, stream[k])`."""

    def step(carry, item):
        x, state = carry
        updates, state = method.update(reading(x, item), state, x, **extras)
        x = optax.apply_updates(x, updates)
        return (x, state), x

    x = jnp.asarray(x)
    return jax.lax.scan(step, (x, method.init(x)), stream)[1]


def paths(method, x, loss, steps, runs, **extras):
    def one(key):
        return path(method, x, jnp.zeros(steps), lambda x, _: None, value_fn=loss, key=key, **extras)

    return np.asarray(jax.jit(jax.vmap(one))(jax.random.split(KEY, runs)))


def test_robbins_monro_computes_a_running_mean_and_skips_a_failure():
    stream = STREAM.copy()
    stream[-1, 0] = np.nan
    expected = np.cumsum(STREAM, axis=0) / np.arange(1, 13)[:, None]
    expected[-1, 0] = expected[-2, 0]
    np.testing.assert_allclose(path(jspsa.robbins_monro(1.0), np.ones(3), stream, jnp.subtract), expected, atol=1e-6)


def cobb_douglas(d, record):
    capital, work, output = record
    return (output - d[0] * capital ** d[1] * work ** (1 - d[1])) ** 2 / 2


def test_the_slides_cobb_douglas_steps():
    data, method = jnp.array([[1, 2 * np.e, np.e], [2, 2 * np.e, 2 * np.e]]), jspsa.robbins_monro(1.0)
    batch = jax.grad(lambda d, records: jnp.mean(jax.vmap(cobb_douglas, (None, 0))(d, records)))
    np.testing.assert_allclose(path(method, [0.0, 1.0], data[:1], jax.grad(cobb_douglas)), [[np.e, 1]], rtol=1e-6)
    np.testing.assert_allclose(path(method, [0.0, 1.0], data[None], batch), [[2.5 * np.e, 1]], rtol=1e-6)


@pytest.mark.parametrize("reset", [False, True])
def test_several_passes_through_data(reset):
    capital, work = np.random.default_rng(1).uniform(0.5, 2, (2, 20))
    stream = np.tile(np.stack([capital, work, 2.5 * capital**0.7 * work**0.3], axis=1), (30, 1))
    gain = lambda k: 0.3 / ((k % 20 if reset else k) + 1) ** 0.5
    d = np.array([1.0, 0.5])
    for k, (c, w, z) in enumerate(stream):
        h = c ** d[1] * w ** (1 - d[1])
        d = d - gain(k) * h * (d[0] * h - z) * np.array([1, d[0] * np.log(c / w)])
    method = jspsa.robbins_monro(gain) if reset else jspsa.robbins_monro(0.3, alpha=0.5)
    np.testing.assert_allclose(path(method, [1.0, 0.5], stream, jax.grad(cobb_douglas))[-1], d, rtol=1e-4)
    np.testing.assert_allclose(d, [2.5, 0.7], atol=0.01)


def test_kesten_shrinks_the_gain_at_reversals_only():
    stream = STREAM.copy()
    stream[4] = np.nan
    x, reversals, previous, expected = np.zeros(3), 0, np.zeros(3), []
    for y in stream:
        if np.isfinite(y).all():
            x = x - 0.5 / (reversals + 3) ** 0.7 * y
            reversals, previous = reversals + (y @ previous < 0), y
        expected.append(x)
    assert 2 < reversals < 10
    np.testing.assert_allclose(path(jspsa.kesten(0.5, A=2, alpha=0.7), np.zeros(3), stream), expected, atol=1e-6)


def test_kesten_keeps_its_gain_on_finite_differences_but_not_on_random_signs():
    def end(estimator):
        method = optax.chain(jspsa.estimate_gradient(0.1, estimator), jspsa.kesten(0.05))
        return np.median(paths(method, np.zeros(3), lambda x: jnp.sum((x - 100) ** 2), 100, 8)[:, -1])

    assert end(jspsa.estimators.finite_difference()) > 99.9 and end(None) < 90


def test_smoothing_is_a_weighted_mean_of_the_finite_estimates():
    stream = np.insert(STREAM, 5, np.nan, axis=0)
    means = [np.average(STREAM[:n], axis=0, weights=0.8 ** np.arange(n)[::-1]) for n in range(1, 13)]
    expected = np.cumsum(np.insert(means, 5, means[4], axis=0), axis=0)
    np.testing.assert_allclose(path(jspsa.smooth_gradient(0.8), np.zeros(3), stream), expected, atol=1e-5)


@pytest.mark.parametrize(("window", "start"), [(None, 0), (None, 4), (5, 0), (3, 4)])
def test_iterate_averaging(window, start):
    # The method measures at its own iterate: a gradient taken at the mean would give another path.
    inner = optax.chain(jspsa.estimate_gradient(0.5, jspsa.estimators.finite_difference()), optax.sgd(0.9))
    iterates = (-0.8) ** np.arange(13)
    expected = [iterates[max(min(start, k), k + 1 - (window or 99)) : k + 1].mean() for k in range(1, 13)]
    method = jspsa.average_iterates(inner, window=window, start=start)
    found = path(method, [1.0], STREAM, lambda *_: None, value_fn=lambda x: x[0] ** 2, key=KEY)
    np.testing.assert_allclose(found[:, 0], expected, atol=1e-6)


def test_injected_noise_has_the_stated_variance():
    size, n = 20_000, np.arange(6) + 3
    method = optax.chain(jspsa.robbins_monro(1.0, alpha=0), jspsa.inject_noise(0.5))
    found = np.asarray(path(method, np.ones(size), jnp.zeros(6), lambda x, _: x, key=KEY))  # each step forgets x
    np.testing.assert_allclose(found.var(axis=1), 0.5 / (n * np.log(np.log(n))), rtol=4 * np.sqrt(2 / size))
    assert np.abs(np.corrcoef(found) - np.eye(6)).max() < 4 / np.sqrt(size)


def test_injected_noise_leaves_a_local_minimum():
    def share_escaped(method):
        wells = lambda x: (x[0] ** 2 - 1) ** 2 + x[0] / 2 + x[1] ** 2
        return np.mean(paths(method, [1.0, 0.0], wells, 500, 200, lower=-2.0, upper=2.0)[:, -1, 0] < 0)

    assert share_escaped(jspsa.spsa(0.3, 0.1)) == 0
    assert share_escaped(jspsa.global_spsa(0.3, 0.1, 1.0)) > 0.5 + 3 * np.sqrt(0.25 / 200)  # better than a coin


@pytest.mark.parametrize("distribution", ["gaussian", "cauchy", "bernoulli"])
def test_function_smoothing_crosses_ripples(distribution):
    rippled = lambda x: jnp.sum(x**2 - 10 * jnp.cos(2 * jnp.pi * x))
    found = paths(jspsa.smoothed_sa(0.5, 5.0, distribution=distribution), [4.0, -3.0], rippled, 1000, 20)
    np.testing.assert_allclose(np.linalg.norm(found[:, 0] - [4, -3], axis=1).max(), 0.5, rtol=1e-5)
    assert np.median(np.sum(found[:, -1] ** 2, axis=1)) < 2.5  # it starts in the minimum at 25


def test_constant_gains_track_a_drift_with_the_lag_of_the_theory():
    method = jspsa.spsa(0.1, 0.5, alpha=0, gamma=0)

    def step(carry, target):
        x, state = carry
        updates, state = method.update(None, state, x, value_fn=lambda x: (x - target) ** 2, key=KEY)
        return (x + updates, state), target - x

    lag = jax.lax.scan(step, (jnp.zeros(()), method.init(0.0)), 0.01 * jnp.arange(100))[1]
    assert lag[-1] == pytest.approx(0.01 / (2 * 0.1), rel=1e-3)


@pytest.mark.parametrize("factory", [jspsa.fdsa, jspsa.rdsa])
def test_gains_can_be_injected(factory):
    method = optax.inject_hyperparams(factory)(a=0.25, c=0.5)
    found = path(method, [1.0], jnp.zeros(1), value_fn=lambda x: x[0] ** 2, key=KEY)
    np.testing.assert_allclose(found, [[0.5]], rtol=1e-5)


def test_blocking_by_size():
    stream = np.insert(STREAM, 3, np.nan, axis=0)
    short = np.linalg.norm(stream, axis=1) <= 1.5
    assert 2 < short.sum() < 11
    expected = np.cumsum(np.where(short[:, None], stream, 0), axis=0)
    np.testing.assert_allclose(path(jspsa.block_by_size(1.5), np.zeros(3), stream), expected, atol=1e-6)


@pytest.mark.parametrize("as_difference", [False, True])
def test_blocking_by_loss(as_difference):
    def loss(x):
        return jnp.where(x[0] < 0.5, -jnp.inf, jnp.sum(x**2))

    stream = np.insert(STREAM, 3, np.nan, axis=0)
    x, expected = np.full(3, 2.0), []
    for u in stream:
        x = x + u if (x + u)[0] >= 0.5 and np.sum((x + u) ** 2) <= np.sum(x**2) + 0.6 else x
        expected.append(x)
    value_fn = jspsa.difference(lambda x, y: loss(x) - loss(y)) if as_difference else loss
    found = path(jspsa.block_by_loss(0.6), np.full(3, 2.0), stream, value_fn=value_fn, key=KEY)
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("first", "rest", "expected"),
    [(-100.0, 0.0, [-1, -1, -1, -1, -2, -3]), (np.nan, np.nan, [0, 0, 0, 0, 0, 0])],
    ids=["lucky", "failing"],
)
def test_one_lucky_value_blocks_for_a_while_and_failures_for_ever(first, rest, expected):
    block, x, seen = jspsa.block_by_loss(refresh=3), jnp.zeros(()), []
    loss = lambda x, luck: x + jnp.where(x < 0, luck, 0)
    update = jax.jit(lambda state, x, luck: block.update(-jnp.ones(()), state, x, value_fn=loss, key=KEY, luck=luck))
    state = block.init(x)
    for luck in [first] + 5 * [rest]:
        step, state = update(state, x, luck)
        x = x + step
        seen.append(float(x))
    assert seen == expected


def test_blocking_leaves_a_start_that_cannot_be_measured():
    loss = lambda x: jnp.where(x == 0, jnp.nan, x)
    found = path(jspsa.block_by_loss(refresh=2), 0.0, -jnp.ones(4), value_fn=loss, key=KEY)
    assert found.tolist() == [0, 0, -1, -2]


def test_a_blocked_step_is_not_convergence():
    method = optax.chain(jspsa.spsa(0.25, 0.1, alpha=0), jspsa.block_by_size(1.0), jspsa.block_by_loss())
    loss = lambda x: x[0] ** 2
    stuck, free = (jspsa.minimize(loss, [x], method, key=0, steps=30, xtol=1e-3) for x in (10.0, 1.0))
    assert (stuck.status, stuck.x[0]) == (jspsa.Status.BUDGET.code, 10.0)
    assert free.status == jspsa.Status.XTOL.code
    assert free.nfev == 3 * free.nit + 2  # one at the start, and one for `fun`


def test_projection_and_penalty_work_in_the_users_units():
    ball = jspsa.project(optax.projections.projection_l2_ball)
    wall = jspsa.add_penalty(lambda x: jnp.sum(jnp.maximum(x - 0.25, 0) ** 2), 2.0, growth=0.5)
    differences = jspsa.estimate_gradient(0.01, jspsa.estimators.finite_difference())
    method = optax.chain(differences, wall, jspsa.robbins_monro(0.002), ball)
    x, expected = np.zeros(2), []
    for k in range(8):
        gradient = np.array([-3.0, -4.0]) + 2 * np.sqrt(k + 1) * 2 * np.maximum(x - 0.25, 0)
        x = x - 0.002 / (k + 1) * 15**2 * gradient
        x = x / max(np.linalg.norm(x), 1)
        expected.append(x)
    gain = lambda x: 3 * x[0] + 4 * x[1]
    result = jspsa.minimize(gain, [0.0, 0.0], method, key=0, steps=8, scale=15.0, maximize=True, record="x")
    np.testing.assert_allclose(result.history["x"], expected, atol=1e-4)


def test_a_penalty_with_no_derivative_at_the_start_does_no_harm():
    block = jspsa.add_penalty(lambda x: jnp.maximum(jnp.linalg.norm(x) - 1, 0) ** 2)
    np.testing.assert_array_equal(path(block, np.zeros(3), STREAM[:1]), STREAM[:1])


def test_calibrate_gives_the_slides_gains():
    noise = iter([0.5, -0.5, 0.5, -0.5, 0.0])  # their standard deviation is 0.5
    loss = jspsa.blackbox(lambda x: x @ [10.0, 20.0, 10.0] + next(noise, 0.0))
    differences = jspsa.estimators.finite_difference()
    gains = jspsa.calibrate(loss, np.zeros(3), key=0, max_evals=6000, change=0.1, estimator=differences)
    np.testing.assert_allclose(gains, (0.1 * 101**0.602 / 20, 0.5, 100), rtol=1e-5)
    assert round(float(gains.a), 2) == 0.08


def test_calibrate_on_a_flat_loss_is_finite():
    gains = jspsa.calibrate(lambda x: 1e8 + 0 * x[0], [1.0], key=0, max_evals=200)
    np.testing.assert_allclose(gains, (0.1 * 11**0.602, 0.01, 10), rtol=1e-5)


def test_the_first_calibrated_step_is_the_change_asked_for():
    def first_step(height):
        method = jspsa.calibrated_spsa(100, 0.25, c=5.0)  # a c that the box must cut
        options = {"value_fn": lambda x: height * x[0], "key": KEY, "lower": 0.0, "upper": 1.0}
        return path(method, [0.5, 0.5], jnp.zeros(1), **options)[0] - 0.5

    steps = jax.jit(jax.vmap(first_step))(jnp.array([1.0, 1e4, 0.0, np.nan]))
    np.testing.assert_allclose(np.abs(steps), [[0.25, 0.25], [0.25, 0.25], [0, 0], [0, 0]], rtol=1e-5)


def test_calibrated_probes_are_no_wider_than_a_quarter_of_the_narrowest_range():
    def loud(x, key):
        return x[0] + 100 * jax.random.normal(key)

    assert jspsa.calibrate(loud, [0.5, 5.0], key=0, max_evals=200).c > 10
    assert jspsa.calibrate(loud, [0.5, 5.0], key=0, max_evals=200, lower=0.0, upper=[1.0, 10.0]).c == 0.25


def test_calibration_and_blocking_fit_in_the_budget():
    seen = []

    def loss(x, target=0.0):
        seen.append((*x, target))
        return np.sum((x - target) ** 2)

    method = optax.chain(jspsa.calibrated_spsa(101, 1.0), jspsa.block_by_loss())
    options = {"max_evals": 101, "lower": 0.0, "upper": 5.0, "extras": {"target": 4.0}}
    result = jspsa.minimize(jspsa.blackbox(loss), [0.0, 1.0], method, key=0, **options)
    assert 97 < len(seen) == result.nfev <= 101
    assert np.min(seen) >= 0 and np.max(seen) <= 5
    assert {target for *_, target in seen} == {4.0}
    assert result.fun < 2.5  # it starts at 25


@pytest.mark.parametrize(
    ("exponents", "broken"),
    [
        ((0.602, 0.101), []),
        ((1, 1 / 6), []),
        ((1,), []),
        ((0.5,), ["alpha > 1/2"]),
        ((0.6, 0.1), ["alpha - gamma > 1/2"]),
        ((1.2, 0.2), ["alpha <= 1"]),
        ((1, 0.1), ["gamma >= alpha / 6"]),
        ((0, 0), ["gamma > 0", "alpha - gamma > 1/2", "alpha > 2 gamma"]),
    ],
)
def test_check_gains(exponents, broken):
    assert [text.split(" needs ")[1].split(",")[0] for text in jspsa.check_gains(*exponents)] == broken


def update_once(block, updates=STREAM[0], params=STREAM[1]):
    return block.update(updates, block.init(STREAM[1]), params)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: update_once(jspsa.robbins_monro(0.1), None), "`updates`"),
        (lambda: update_once(jspsa.inject_noise(0.1)), "`key`"),
        (lambda: update_once(jspsa.project(jnp.sum)), "`projection` must return"),
        (lambda: update_once(jspsa.project(jnp.abs), params=None), "`params`"),
        (lambda: update_once(jspsa.add_penalty(jnp.abs)), "`penalty` must return"),
        (lambda: jspsa.minimize(jnp.sum, [1.0], jspsa.kesten(0.1), key=0, steps=3), "never measures"),
        (lambda: jspsa.average_iterates(jspsa.spsa), "`method`"),
        (lambda: jspsa.average_iterates(optax.sgd(0.1), window=10**13).init(jnp.zeros(3)), "limit"),
        (lambda: jspsa.global_spsa(0.1, 0.1, -1.0), "`q`"),
        (lambda: jspsa.smooth_gradient(1.0), "`decay`"),
        (lambda: jspsa.block_by_size(0.0), "`limit`"),
        (lambda: jspsa.block_by_loss(-1.0), "`tolerance`"),
        (lambda: jspsa.calibrated_spsa(100, 0.0), "`change`"),
        (lambda: jspsa.calibrated_spsa(100, samples=1), "`samples`"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
