"""The second-order methods: `spsa2`, `fdsa2`, `qnspsa` and `adaptive_jacobian`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jspsa

KEYS = jax.random.split(jax.random.key(0), 32)
BASIS = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
HESSIAN = BASIS * np.geomspace(0.01, 10, 4) @ BASIS.T


def gap(x):
    return (x - 1) @ HESSIAN @ (x - 1) / 2


def noisy(x, key):
    return gap(x) + 0.05 * jax.random.normal(key)


def loop(method, x, key, steps, measure=lambda x, k: None, **extras):
    """The last iterate and state."""

    def step(carry, k):
        updates, state = method.update(measure(carry[0], k), carry[1], carry[0], key=key, **extras)
        return (carry[0] + updates, state), None

    return jax.lax.scan(step, (x, method.init(x)), jnp.arange(steps))[0]


def runs(method, x, steps, **extras):
    return jax.jit(jax.vmap(lambda key: loop(method, jnp.asarray(x), key, steps, **extras)))(KEYS)


def assert_mean(samples, expected, bias=0.0):
    samples = np.asarray(samples)
    assert (np.abs(samples.mean(axis=0) - expected) < 4.5 * samples.std(axis=0) / np.sqrt(len(samples)) + bias).all()


@functools.cache
def best_of_spsa():
    """The least median gap after 4,000 measurements, over gains from timid to unstable."""

    def median(a):
        return jnp.median(jax.vmap(gap)(runs(jspsa.spsa(a, 1.0, A=20), [-2.0] * 4, 2000, value_fn=noisy)[0]))

    return np.nanmin(jax.vmap(median)(jnp.geomspace(0.03, 3, 9)))


@pytest.mark.parametrize("measurements", [4, 3])
def test_spsa2_learns_the_hessian_and_beats_spsa_at_equal_evaluations(measurements):
    method = jspsa.spsa2(1.0, 1.0, A=20, measurements=measurements)
    x, state = runs(method, [-2.0] * 4, 4000 // measurements, value_fn=noisy)
    assert np.linalg.norm(state.hessian - HESSIAN[None], axis=(1, 2)).max() < 0.01 * np.linalg.norm(HESSIAN)
    assert np.median(jax.vmap(gap)(x)) < best_of_spsa() / 10


def test_spsa2s_weights_learn_a_hessian_of_ten_parameters_where_spalls_overshoot():
    rng, steps = np.random.default_rng(0), 200
    basis = np.linalg.qr(rng.normal(size=(10, 10)))[0]
    hessian, spall = basis * np.geomspace(1, 10, 10) @ basis.T, np.zeros((32, 10, 10))
    for k in range(steps):  # at a constant c, his weight is 1 / (k + 1)
        first, second = rng.choice([-1.0, 1.0], (2, 32, 10))
        sample = np.einsum("ri,rij,rj,rk,rl->rkl", first, hessian[None] - spall, second, first, second)
        spall += (sample + sample.transpose(0, 2, 1)) / 2 / (k + 1)
    ours = runs(jspsa.spsa2(0.0, 1.0, gamma=0), [0.0] * 10, steps, value_fn=lambda x: x @ hessian @ x / 2)[1].hessian
    errors = np.median(np.linalg.norm(np.array([ours, spall]) - hessian, axis=(2, 3)), axis=1) / np.linalg.norm(hessian)
    assert errors[0] < 0.4 and errors[1] > 10


def test_spsa2_without_feedback_is_the_papers_mean():
    run = jspsa.AskTell(np.zeros(4), jspsa.spsa2(0.0, 0.5, gamma=0, feedback=False), key=0, steps=5, record="state")
    samples = []
    while len(points := run.ask()) == 4:
        y = np.array([gap(point) for point in points])
        run.tell(y)
        delta, tilde = (points[0] - points[1]) / 2, points[2] - points[0]
        change = (y[2] - y[0]) / tilde - (y[3] - y[1]) / tilde
        half = np.outer(change / 2, 1 / delta)
        samples.append((half + half.T) / 2)
    run.tell([0.0])
    assert len(samples) == 5
    np.testing.assert_allclose(run.result().history["state"].hessian[-1], np.mean(samples, axis=0), atol=1e-4)


def test_newton_steps_end_at_the_optimum_on_a_bound():
    # The cut Newton step would rest at (1, 2).
    loss = lambda x: (x - 2) @ jnp.array([[2.0, 1.0], [1.0, 2.0]]) @ (x - 2)
    method = jspsa.spsa2(1.0, 0.02, A=5, samples=8, batch_size=5)
    x, state = runs(method, [0.0, 0.0], 300, value_fn=loss, upper=jnp.array([1.0, 9.0]))
    assert_mean(x, [1.0, 2.5], bias=0.02)
    assert_mean(state.hessian, [[4.0, 2.0], [2.0, 4.0]], bias=0.01)


def test_fdsa2_takes_newtons_step_and_goes_downhill_at_a_saddle():
    def step(hessian, max_step):
        method = jspsa.fdsa2(1.0, 1.0, max_step=max_step)
        return loop(method, jnp.zeros(4), KEYS[0], 1, value_fn=lambda x: (x - 1) @ hessian @ (x - 1) / 2)

    step = jax.jit(step)
    x, state = step(HESSIAN, 1e4)
    np.testing.assert_allclose(state.hessian, HESSIAN, atol=1e-5)
    np.testing.assert_allclose(x, 1.0, atol=1e-3)
    np.testing.assert_allclose(step(np.diag([1.0, 2.0, 3.0, -4.0]), 1e4)[0], [1, 1, 1, -1], atol=1e-5)
    assert np.linalg.norm(step(HESSIAN, 0.1)[0]) == pytest.approx(0.1, rel=1e-4)


def qubit(x):
    """The state at the Bloch angles x. Its Fubini-Study metric is diag(1, sin² x₀) / 4."""
    return jnp.array([jnp.cos(x[0] / 2), jnp.exp(1j * x[1]) * jnp.sin(x[0] / 2)])


def overlap(x, y):
    return jnp.abs(jnp.sum(jnp.conj(qubit(x)) * qubit(y))) ** 2


def test_qnspsa_recovers_the_metric_of_a_qubit():
    def failing(x, y, key):
        return jnp.where(jax.random.uniform(key) < 0.05, jnp.nan, overlap(x, y))

    _, state = runs(jspsa.qnspsa(0.0, 0.05, failing), [0.7, 0.3], 1000, value_fn=jnp.sum)
    assert_mean(state.hessian, np.diag([1, np.sin(0.7) ** 2]) / 4, bias=0.002)  # the identity is one of the samples


def test_qnspsa_runs_a_black_box_fidelity_and_counts_it():
    calls = []

    def fidelity(x, y):
        calls.append(np.stack([x, y]))
        return np.prod(np.cos((x - y) / 2) ** 2)

    method = jspsa.qnspsa(0.2, 0.1, jspsa.blackbox(fidelity))
    result = jspsa.minimize(lambda x: jnp.sum(jnp.cos(x)), [1.0, 2.0], method, key=0, steps=200, upper=[9.0, 2.5])
    assert len(calls) == 4 * 200 and result.nfev == 6 * 200 + 1
    assert np.max(calls, axis=(0, 1))[1] <= 2.5
    np.testing.assert_allclose(result.x, [np.pi, 2.5], atol=0.2)


JACOBIAN = np.array([[0.0, 10.0, 1.0], [-2.0, 0.0, 0.0], [0.0, 1.0, -3.0]])  # no scalar gain is stable for it


def test_adaptive_jacobian_reaches_the_least_error_that_a_gain_can_give():
    def residual(x, key, root):
        value = JACOBIAN @ (x - root) + jax.random.normal(key, (3,))
        return jnp.where(jax.random.uniform(jax.random.fold_in(key, 1)) < 0.01, jnp.nan, value)

    def run(key):
        measure = lambda x, k: residual(x, jax.random.fold_in(key, k), 1.0)
        return loop(jspsa.adaptive_jacobian(1.0, 1.0), jnp.zeros(3), key, 4000, measure, residual_fn=residual, root=1.0)

    x, state = jax.jit(jax.vmap(run))(KEYS)
    assert_mean(state.jacobian, JACOBIAN)
    # With that gain, J(x - root) is the mean of the noise so far, so k times its square has mean 1.
    assert_mean(4000 * ((np.asarray(x) - 1) @ JACOBIAN.T).ravel() ** 2, 1.0)


def test_adaptive_jacobian_solves_a_nonlinear_system_within_bounds():
    residual = lambda x: jnp.array([jnp.sqrt(x[0]) * x[1] - 2, x[0] - x[1] ** 2])
    method, measure = jspsa.adaptive_jacobian(0.5, 0.1, alpha=0), lambda x, k: residual(x)
    x, _ = runs(method, [0.05, 3.0], 200, measure=measure, residual_fn=residual, lower=0.0)
    np.testing.assert_allclose(x, np.broadcast_to([2, np.sqrt(2)], x.shape), atol=1e-3)


def test_adaptive_jacobian_refuses_what_it_cannot_do():
    method, x = jspsa.adaptive_jacobian(1.0, 0.1), jnp.zeros(2)
    update = functools.partial(method.update, state=method.init(x), params=x, key=KEYS[0])
    with pytest.raises(TypeError, match="cannot minimize"):
        jspsa.minimize(jnp.sum, x, method, key=0, steps=1)
    with pytest.raises(TypeError, match="`residual_fn`"):
        update(x)
    with pytest.raises(ValueError, match="`residual_fn` must return one number for each"):
        jax.eval_shape(lambda: update(x, residual_fn=jnp.sum))
    with pytest.raises(ValueError, match="`updates`"):
        jax.eval_shape(lambda: update(None, residual_fn=jnp.sin))


@pytest.mark.parametrize(
    ("make", "limit"),
    [
        (jspsa.spsa2, 2048),
        (jspsa.fdsa2, 256),
        (functools.partial(jspsa.qnspsa, fidelity=overlap), 2048),
        (jspsa.adaptive_jacobian, 2048),
    ],
)
def test_limits_and_dtypes(make, limit):
    method = make(0.1, 0.1)
    jax.eval_shape(method.init, np.zeros(limit))
    with pytest.raises(ValueError, match=f"limit is {limit:,}"):
        method.init(np.zeros(limit + 1))
    with pytest.raises(ValueError, match="`max_step`"):
        make(0.1, 0.1, max_step=0)
    with jax.enable_x64():
        x = jnp.zeros(2, jnp.float32)
        update = functools.partial(method.update, value_fn=jnp.sum, residual_fn=jnp.sin, key=KEYS[0], lower=-1.0)
        state = jax.eval_shape(method.init, x)
        updates, after = jax.eval_shape(update, x, state, x)
    assert updates.dtype == jnp.float32
    assert [leaf.dtype for leaf in after] == [leaf.dtype for leaf in state]
