"""`value_and_grad`, `differentiable`, ranks, and gradients that come from backpropagation."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jspsa
from jspsa import estimators

KEY, X = jax.random.key(0), jnp.array([0.5, -1.0, 2.0])
EXACT = estimators.finite_difference()
MATRIX = np.float32([[1, 2, 3], [0, -1, 4]])


@pytest.mark.parametrize("estimator", [None, estimators.low_rank(3, batch_size=2)], ids=["dense", "factored"])
def test_value_and_aux_are_means_over_the_probes(estimator):
    def loss(x, height):
        return height * x @ x, {"squares": x**2, "count": jnp.int32(7)}

    both = jspsa.value_and_grad(loss, 0.5, estimator, has_aux=True)
    (value, aux), gradient = jax.jit(both)(X, key=KEY, height=2.0)
    np.testing.assert_allclose(value, 2 * (5.25 + 3 * 0.25), rtol=1e-6)
    np.testing.assert_allclose(aux["squares"], X**2 + 0.25, rtol=1e-6)
    assert aux["count"] == 7 and aux["count"].dtype == jnp.int32
    plain = jspsa.grad(lambda x: 2 * x @ x, 0.5, estimator)
    np.testing.assert_allclose(gradient, jax.jit(plain)(X, key=KEY), rtol=1e-5)


def test_ranks_of_a_worked_example():
    # The six values are ±1, ±2 and ±1000, whose ranks are ±0.1, ±0.3 and ±0.5.
    block, loss = jspsa.estimate_gradient(1.0, EXACT, ranks=True), lambda x: x @ jnp.array([2.0, -1000.0, 1.0])
    found = jax.jit(lambda x: block.update(None, block.init(x), x, value_fn=loss, key=KEY)[0])(0 * X)
    np.testing.assert_allclose(found, [0.3, -0.5, 0.1], rtol=1e-6)


def test_masked_leaves_keep_real_gradients_but_not_the_parameters():
    block, params = jspsa.estimate_gradient(0.5, mask={"a": True, "b": False}), {"a": X[0], "b": X}
    update = lambda given: block.update(given, block.init(params), params, value_fn=lambda p: 3 * p["a"], key=KEY)[0]
    for given, wanted in [({"a": None, "b": 1 * X}, X), ({"a": X[1], "b": -X}, -X), (params, 0 * X), (None, 0 * X)]:
        np.testing.assert_array_equal(update(given)["b"], wanted)
        assert update(given)["a"] == 3
    with pytest.raises(ValueError, match="`updates` must be"):
        update([X])


def simulate(x, shift):
    return {"linear": MATRIX @ x + shift, "square": (x**2).sum()}


@pytest.mark.parametrize("wrap", [lambda f: f, jspsa.blackbox], ids=["jax", "blackbox"])
def test_differentiable_under_jit_vmap_and_grad(wrap):
    def outer(inner):
        def loss(x, shift):
            outputs = inner(jnp.sin(x), shift)
            return jnp.sum(outputs["linear"] ** 2) * outputs["square"]

        return jax.jit(jax.vmap(jax.value_and_grad(jax.jit(loss))))(jnp.stack([X, 2 * X]), jnp.array([1.0, -2.0]))

    measured = jspsa.differentiable(wrap(simulate), 0.25, EXACT)
    for found, wanted in zip(outer(lambda x, shift: measured(x, key=KEY, shift=shift)), outer(simulate), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-4)


def test_the_probes_of_a_black_box_go_out_together_and_may_fail():
    sizes = []

    def simulator(x, seed):
        sizes.append((len(x), len(set(seed))))
        return np.where(x[:, 0] > 0.6, np.nan, x @ MATRIX[0])

    box = jspsa.blackbox(simulator, batched=True)
    measured = jspsa.differentiable(box, 0.25, EXACT, paired=True, returns=0.0)
    value, gradient = jax.jit(jax.value_and_grad(measured))(X, key=KEY)
    np.testing.assert_allclose([value, *gradient], [4.5, 0, 2, 3])
    assert sizes == [(1, 1), (6, 3)]


def test_a_network_learns_auc_at_nearly_the_pace_of_backpropagation():
    inputs = np.float32(np.random.default_rng(0).normal(size=(61, 64, 8)))
    labels = inputs[..., 0] * inputs[..., 1] + inputs[..., 2] > 0
    scores = lambda params, x: jnp.tanh(x @ params[0] + params[1][None]) @ params[2]

    def auc(scores, labels):
        return jnp.mean(scores[:, None] > scores[None], where=labels[:, None] > labels[None])

    def trained(loss):
        def step(carry, batch):
            gradient = jax.grad(lambda params: loss(scores(params, batch[0]), *batch[1:]))(carry[0])
            updates, state = optimizer.update(gradient, carry[1])
            return (optax.apply_updates(carry[0], updates), state), None

        optimizer, params = optax.adam(0.03), [inputs[0, :32].T / 3, jnp.zeros(32), inputs[0, 32:, 0] / 6]
        params = jax.lax.scan(
            step, (params, optimizer.init(params)), (inputs[1:], labels[1:], jax.random.split(KEY, 60))
        )[0][0]
        fresh = np.float32(np.random.default_rng(1).normal(size=(1000, 8)))
        return auc(scores(params, fresh), fresh[:, 0] * fresh[:, 1] + fresh[:, 2] > 0)

    measured = jspsa.differentiable(auc, 0.3, estimators.simultaneous(64))
    by_probes = jax.jit(
        lambda: trained(lambda s, labels, key: -measured(jax.nn.standardize(s), key=key, labels=labels))
    )()
    by_gradient = jax.jit(lambda: trained(lambda s, labels, _: optax.sigmoid_binary_cross_entropy(s, labels).mean()))()
    assert by_gradient > 0.93 and by_probes > by_gradient - 0.02


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jspsa.value_and_grad(jnp.sum, 0.1, has_aux=True)(X, key=KEY), "must return a pair"),
        (lambda: jspsa.value_and_grad(jspsa.difference(jnp.vdot), 0.1, has_aux=True), "plain function"),
        (lambda: jspsa.differentiable(jnp.round, 0.0), "`c` must be"),
        (lambda: jspsa.differentiable(lambda x: x, 0.1, paired=True), "takes a `key`"),
        (lambda: jspsa.differentiable(jnp.round, 0.1, returns=X), "only for a `blackbox`"),
        (lambda: jspsa.differentiable(lambda x: float(x[0]), 0.1)(jnp.sin(X), key=KEY), "blackbox"),
        (
            lambda: jax.grad(lambda s: jspsa.differentiable(simulate, 0.1)(X, key=KEY, shift=s)["square"])(1.0),
            "`shift`",
        ),
    ],
)
def test_bad_calls_name_the_remedy(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jax.eval_shape(call)
