"""`per_example` against backpropagation, and what it refuses."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jspsa
from jspsa.estimators import per_example

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
SHAPES = {"table": (6, 4), "stack": (2, 4, 4), "w": (4, 4), "kernel": (2, 1, 2), "gain": (4,), "scalar": ()}
PARAMS = {name: np.float32(RNG.normal(size=shape) / 2) for name, shape in SHAPES.items()} | {"bias": np.zeros(4, "f4")}
BATCH = {"x": np.float32(RNG.normal(size=(4, 4))), "tokens": RNG.integers(6, size=(4, 3))}


def tied_and_stacked(p, batch):
    def layer(h, w):
        h = jax.nn.standardize(h) * p["gain"][None, None]
        return h + jax.nn.softmax(h @ w @ h.mT) @ h, None

    logits = lax.scan(layer, p["table"][batch["tokens"]], p["stack"])[0].mean(1) @ p["table"].T
    return -jnp.take_along_axis(jax.nn.log_softmax(logits), batch["tokens"][:, :1], 1).mean()


def recurrent_and_convolved(p, batch):
    def advance(h, _):
        return jnp.tanh(h @ p["w"] + p["bias"][None]), h

    h = lax.scan(advance, batch["x"], length=3)[1].sum(0)
    h = lax.conv_general_dilated(h[..., None], p["kernel"], [1], "SAME", dimension_numbers=("NWC", "WIO", "NWC"))
    return jnp.mean(jax.nn.relu(h)) * jnp.exp(p["scalar"]) + 0.1 * jnp.sum(p["w"] ** 2)


def branched(p, batch):
    def one(x):
        return lax.cond(x[0] > 0, lambda: jnp.sin(p["w"] @ x), lambda: jnp.tanh(p["stack"]).sum(0) @ x)

    h = jax.vmap(one)(batch["x"])
    return jnp.mean(lax.cond(p["scalar"] < 9, lambda: jnp.sin(h @ p["w"]), lambda: h))


@pytest.mark.parametrize("loss", [tied_and_stacked, recurrent_and_convolved, branched])
def test_the_mean_estimate_is_the_gradient(loss):
    estimate, many = jspsa.grad(loss, 0.003, per_example("batch")), jax.tree.map(lambda a: a.repeat(256, 0), BATCH)
    draws = jax.jit(lambda keys: lax.map(lambda key: estimate(PARAMS, key=key, batch=many), keys))(
        jax.random.split(KEY, 200)
    )
    for name, wanted in jax.jit(jax.grad(loss))(PARAMS, BATCH).items():
        found = np.asarray(draws[name])
        error = found.std(0) / len(found) ** 0.5
        assert (abs(found.mean(0) - wanted) <= 4.5 * error + 1e-4).all(), name
        assert np.linalg.norm(error) <= 0.25 * np.linalg.norm(wanted) or not wanted.any(), name  # or it says little


def test_it_never_differentiates_the_loss():
    @jax.custom_jvp
    def steps(y):
        return jnp.round(50 * y) / 50

    steps.defjvp(lambda *_: pytest.fail("differentiated"))
    rows = jnp.tile(jnp.array([[1.0, 2.0]]), (64, 1)) * jnp.linspace(0.5, 1.5, 64)[:, None]
    estimate = jspsa.grad(lambda w, rows: steps(rows @ w).mean(), 0.1, per_example("rows"))
    np.testing.assert_allclose(jax.jit(estimate)(jnp.ones(2), key=KEY, rows=rows), [1, 2], rtol=0.02)


def two_layers(p, rows):
    return jax.nn.logsumexp(jnp.tanh(rows @ p["w"]) @ p["table"].T + jnp.arange(6.0)[None], axis=1).mean()


def test_one_estimate_of_the_last_layer_is_its_gradient_and_it_adds_no_noise_to_the_others():
    estimate = jax.jit(jspsa.grad(two_layers, 0.01, per_example("rows")))
    wanted = jax.grad(two_layers)(PARAMS, BATCH["x"])["table"]
    np.testing.assert_allclose(estimate(PARAMS, key=KEY, rows=BATCH["x"])["table"], wanted, atol=2e-3)
    narrow = {"w": PARAMS["w"][:, :1], "table": PARAMS["table"][:, :1]}  # one hidden unit, whose slope is then its own
    wanted = jax.grad(two_layers)(narrow, BATCH["x"])["w"]
    np.testing.assert_allclose(estimate(narrow, key=KEY, rows=BATCH["x"])["w"], wanted, atol=2e-3)


def test_an_end_of_the_loss_that_can_see_its_calls_is_not_run_again():
    calls = []

    def loss(w, rows):
        outputs = jnp.sum(jnp.sin(rows @ w))
        jax.debug.callback(calls.append, outputs)
        return outputs / len(rows)

    jax.block_until_ready(jax.jit(jspsa.grad(loss, 0.1, per_example("rows")))(PARAMS["w"], key=KEY, rows=BATCH["x"]))
    jax.effects_barrier()
    assert len(calls) == 2 * len(BATCH["x"])


def test_a_failed_example_is_left_out_and_aux_has_every_example():
    def loss(model, rows, offset):
        outputs = jax.vmap(model)(rows)[:, 0]
        return jnp.mean(outputs + offset), {"outputs": outputs, "first": jnp.mean(rows[:, 0])}

    model, rows = eqx.nn.Linear(2, 1, key=KEY), jnp.array([[1.0, 2.0], [np.nan, 0.0], [3.0, 6.0]])
    both = jspsa.value_and_grad(loss, 0.1, per_example("rows"), has_aux=True)
    (value, aux), gradient = jax.jit(both)(model, key=KEY, rows=rows, offset=5.0)
    outputs = np.asarray(rows) @ np.asarray(model.weight)[0] + np.asarray(model.bias)
    np.testing.assert_allclose([*gradient.weight[0], *gradient.bias], [2, 4, 1], rtol=1e-3)
    np.testing.assert_allclose(aux["outputs"], outputs, rtol=1e-5)
    np.testing.assert_allclose([value, aux["first"]], [np.nanmean(outputs) + 5, 2], rtol=1e-5)


def test_a_driver_is_refused():
    method = jspsa.tuning_free(10, per_example("x"))
    with pytest.raises(TypeError, match="training loop of your own"):
        jspsa.minimize(lambda w, x: jnp.mean(x @ w), np.ones(4), method, key=0, steps=10, extras={"x": BATCH["x"]})


@pytest.mark.parametrize(
    ("loss", "words"),
    [
        (lambda w, x: jnp.mean(jax.nn.standardize(x @ w, axis=0) ** 3), "mixes them"),
        (lambda w, x: jnp.mean((x @ w)[:, :1] > (x @ w)[:, 0][None]), "mixes them"),
        (lambda w, x: jnp.sort((x @ w)[:, 0]).mean(), "mixes them in `sort`"),
        (lambda w, x: jnp.mean(x @ w - BATCH["x"]), "the labels too"),
        (lambda w, rows=0: jnp.sum(w), "`over` names `x`"),
        (jspsa.blackbox(lambda w, x: 0.0), "black box"),
    ],
)
def test_what_is_no_mean_over_examples_is_refused(loss, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jax.eval_shape(lambda: jspsa.grad(loss, 0.1, per_example("x"))(PARAMS["w"], key=KEY, x=BATCH["x"]))


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="`over` must name"):
        per_example(0)
    with pytest.raises(ValueError, match="same examples"):
        jspsa.grad(lambda w, x, y: w, 0.1, per_example(["x", "y"]))(1.0, key=KEY, x=np.ones(2), y=np.ones(3))
    with pytest.raises(ValueError, match="`ranks=True`"):
        jspsa.estimate_gradient(0.1, per_example("x"), ranks=True)
