"""`tuning_free` in a training loop. The conformance suite has it too."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jspsa
from jspsa import estimators

KEY, STEPS, RNG = jax.random.key(0), 150, np.random.default_rng(0)
ROWS = np.float32(RNG.normal(size=(STEPS, 32, 4)))
START = {"first": np.float32(RNG.normal(size=(4, 8)) / 2), "bias": np.zeros(8, "f4"), "last": np.full(8, 0.1, "f4")}
ONES = dict.fromkeys(START, 1.0)


def margins(params, rows):
    return (
        jnp.tanh(rows @ params["first"] + params["bias"][None]) @ params["last"] * jnp.sign(rows[:, 0] - rows[:, 1] + 1)
    )


def train(method, loss, params):
    def step(carry, rows):
        updates, state = method.update(None, carry[1], carry[0], value_fn=loss, key=KEY, rows=rows)
        return (optax.apply_updates(carry[0], updates), state), state.value

    (params, _), values = jax.lax.scan(step, (params, method.init(params)), ROWS)
    return params, values


@pytest.mark.parametrize(
    ("estimator", "bias"),
    [(estimators.per_example("rows"), 2.0**9), (estimators.low_rank(8), 2.0**-7)],
    ids=["nodes", "weights"],
)
def test_the_scale_of_the_loss_and_of_each_leaf_do_not_matter(estimator, bias):
    @jax.jit
    def values(height, units):
        loss = lambda p, rows: height * jax.nn.softplus(-margins(jax.tree.map(jnp.divide, p, units), rows)).mean()
        return train(jspsa.tuning_free(STEPS, estimator), loss, jax.tree.map(jnp.multiply, START, units))[1] / height

    plain = values(1.0, ONES)
    assert plain[0] == pytest.approx(np.mean(np.logaddexp(0, -margins(START, ROWS[0]))), rel=1e-3)
    assert plain[-20:].mean() < 0.15
    for height in (2.0**-80, 2.0**80):  # powers of two, so that nothing is rounded differently
        np.testing.assert_allclose(values(height, {"first": 2.0**12, "bias": bias, "last": 2.0**-7}), plain, rtol=0.01)


def test_it_learns_a_metric_that_moves_in_steps_and_leaves_masked_leaves_alone():
    errors = lambda params, rows: jnp.mean(margins(params, rows) <= 0)
    method = jspsa.tuning_free(STEPS, estimators.simultaneous(8), mask={"first": True, "bias": True, "last": False})
    params = jax.jit(lambda: train(method, errors, START)[0])()
    assert errors(START, ROWS.reshape(-1, 4)) > 0.3 and errors(params, ROWS.reshape(-1, 4)) < 0.06
    np.testing.assert_array_equal(params["last"], START["last"])


def test_it_keeps_what_a_large_model_has_learned_where_a_run_is_too_short_to_correct_its_noise():
    rng, sizes = np.random.default_rng(1), [(3, 512), (512, 512), (512, 512), (512, 1)]
    learned = [np.float32(rng.normal(size=size) * (2 / size[0]) ** 0.5) for size in sizes]
    outputs = lambda weights, rows: functools.reduce(lambda h, w: jnp.tanh(h) @ w, weights, rows[:, :3])
    # The labels are the model's own outputs, with noise that nothing can explain.
    loss = lambda weights, rows: jnp.mean((outputs(weights, rows) - outputs(learned, rows) - rows[:, 3:]) ** 2)
    found = jax.jit(lambda: train(jspsa.tuning_free(STEPS, estimators.per_example("rows")), loss, learned)[0])()
    drift = np.std(outputs(found, ROWS[0]) - outputs(learned, ROWS[0]))
    assert drift < 0.2 * np.std(outputs(learned, ROWS[0]))


@pytest.mark.parametrize("make", ["finite_difference", "one_measurement", "kernel"])
def test_it_takes_any_estimator(make):
    method, goal = jspsa.tuning_free(STEPS, getattr(estimators, make)()), jnp.array([3.0, -2.0, 0.5])
    found = jax.jit(lambda: train(method, lambda x: 100 + jnp.sum((x - goal) ** 2), jnp.zeros(3))[0])()
    np.testing.assert_allclose(found, goal, atol=0.05)


def test_with_low_rank_it_needs_no_more_memory_than_plain_descent():
    layers, estimator = [jax.ShapeDtypeStruct((512, 512), "f4")] * 2, estimators.low_rank()

    def memory(method):
        def step(params, state):
            loss = lambda p: jnp.sum(jnp.tanh(jnp.ones((2, 512)) @ p[0]) @ p[1])
            updates, state = method.update(None, state, params, value_fn=loss, key=KEY)
            return optax.apply_updates(params, updates), state

        state = jax.eval_shape(method.init, layers)
        needs = jax.jit(step, donate_argnums=0).lower(layers, state).compile().memory_analysis()
        return needs.temp_size_in_bytes + needs.argument_size_in_bytes

    by_hand = optax.chain(jspsa.estimate_gradient(0.1, estimator), optax.sgd(0.1))
    assert memory(jspsa.tuning_free(10, estimator)) < 1.01 * memory(by_hand)
