"""`low_rank` as users meet it: on the layers of Flax and Equinox, with every option, and in the drivers."""

import re

import chex
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import jspsa
from jspsa._batching.jaxprs import widest_value
from jspsa.estimators import dense_leaves, low_rank

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
TOKENS, IMAGES = RNG.integers(0, 11, (2, 3)), RNG.normal(size=(2, 5, 5, 2)).astype(np.float32)
X = RNG.normal(size=(2, 5)).astype(np.float32)
PARAMS = {"w": RNG.normal(size=(5, 3)).astype(np.float32), "b": RNG.normal(size=3).astype(np.float32)}


def layer(p):
    return jnp.sum(jnp.tanh(X @ p["w"] + p["b"][None]))


def noisy(p, key):
    return layer(p) + jax.random.normal(key)


def filled(shapes):
    """Random weights without compiling an initializer."""
    rng = np.random.default_rng(1)
    return jax.tree.map(lambda leaf: rng.normal(0, 0.4, leaf.shape).astype(leaf.dtype), shapes)


def linen():
    class Model(nn.Module):
        @nn.compact
        def __call__(self):
            embed = nn.Embed(11, 4)
            h = embed(TOKENS) + self.param("positions", nn.initializers.normal(), (1, 3, 4))
            h += nn.MultiHeadDotProductAttention(2)(nn.LayerNorm()(h))
            h = nn.RNN(nn.OptimizedLSTMCell(4))(nn.Dropout(0.2, deterministic=False)(nn.remat(nn.Dense)(4)(h)))
            return jnp.mean(embed.attend(h) ** 2)

    return jax.eval_shape(Model().init, KEY), lambda params, key: Model().apply(params, rngs={"dropout": key})


def flax_nnx():
    def make():
        rngs = nnx.Rngs(0)
        return nnx.Sequential(
            *(nnx.Conv(2, 4, (3, 3), 2, rngs=rngs), nnx.gelu, nnx.GroupNorm(4, 2, rngs=rngs)),
            nnx.Conv(4, 4, (2, 2), feature_group_count=4, padding="CIRCULAR", rngs=rngs),
            nnx.ConvTranspose(4, 3, (2, 2), (2, 2), rngs=rngs),
            nnx.LinearGeneral((6, 3), 2, axis=(2, 3), rngs=rngs),
        )

    graph, shapes = nnx.split(nnx.eval_shape(make))
    return shapes, lambda params: jnp.mean(nnx.merge(graph, params)(IMAGES) ** 2)


def equinox():
    def make():
        layers = [(eqx.nn.Embedding, 11, 4), (eqx.nn.MultiheadAttention, 2, 4), (eqx.nn.GRUCell, 4, 4)]
        return [layer(*sizes, key=KEY) for layer, *sizes in [*layers, (eqx.nn.Conv1d, 4, 2, 2)]]

    shapes, rest = eqx.partition(eqx.filter_eval_shape(make), lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct))

    def read(params, row):
        embed, attend, cell, convolve = eqx.combine(params, rest)
        h = jax.vmap(embed)(row)
        return convolve(jax.lax.scan(lambda h, x: (cell(x, h), h), h[0], attend(h, h, h))[1].T)

    return shapes, lambda params: jnp.mean(jax.vmap(read, (None, 0))(params, TOKENS) ** 2)


def fast_and_dense(g, params):
    """A bound, however far, has the same probes built and passed to the loss."""
    return jax.jit(lambda params: (g(params, key=KEY), g(params, key=KEY, upper=1e3)))(params)


@pytest.mark.parametrize("network", [linen, flax_nnx, equinox])
def test_a_framework_s_layers_are_exact_and_none_is_built(network):
    with jax.numpy_rank_promotion("allow"):
        shapes, loss = network()
        assert dense_leaves(loss, shapes) == {}
        fast, dense = fast_and_dense(jspsa.grad(loss, 0.05, low_rank(2)), filled(shapes))
    chex.assert_trees_all_close(fast, dense, atol=1e-3 * float(optax.tree.max(dense)))


@pytest.mark.parametrize(
    ("loss", "estimator", "options"),
    [
        (noisy, low_rank(3, 2), {"paired": True}),
        (noisy, low_rank(3, batch_size=4), {"mask": {"w": True, "b": False}}),
        (noisy, low_rank(batch_size=1), {"mask": {"w": False, "b": True}}),
        (jspsa.difference(lambda p, q: layer(p) - layer(q)), low_rank(9), {}),
    ],
)
def test_each_option_gives_what_dense_probes_give(loss, estimator, options):
    fast, dense = fast_and_dense(jspsa.grad(loss, 0.1, estimator, **options), PARAMS)
    chex.assert_trees_all_close(fast, dense, atol=1e-3)
    assert {name: bool(np.any(leaf)) for name, leaf in fast.items()} == options.get("mask", {"w": True, "b": True})


@pytest.mark.parametrize(("samples", "rank"), [(1, 1), (5, 2)])
def test_the_mean_is_the_gradient_with_the_variance_of_plain_signs(samples, rank):
    slopes = filled(
        {"matrix": np.zeros((3, 2), "f4"), "kernel": np.zeros((2, 1, 3, 2), "f4"), "bias": np.zeros(2, "f4")}
    )
    g = jspsa.grad(lambda p: optax.tree.vdot(p, slopes), 0.1, low_rank(samples, rank))
    flat = lambda tree: jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])
    errors = np.asarray(jax.jit(jax.vmap(lambda k: flat(g(slopes, key=k)) - flat(slopes)))(jax.random.split(KEY, 8000)))
    np.testing.assert_array_less(np.abs(errors.mean(0)), 4 * errors.std(0) / 8000**0.5)
    if rank == 1:  # every entry is ±1, so each of the other slopes leaks in with a random sign
        squares = np.asarray(flat(slopes)) ** 2
        excess = errors**2 - (squares.sum() - squares)
        np.testing.assert_array_less(np.abs(excess.mean(0)), 4 * excess.std(0) / 8000**0.5)


@pytest.mark.parametrize("rank", [1, 2])
def test_a_black_box_gets_probes_of_that_rank_and_makes_the_same_run(rank):
    seen = []

    def outside(p):
        seen.append(p["w"] - PARAMS["w"])
        return np.sum(np.tanh(X @ p["w"] + p["b"]))

    method = jspsa.spsa(a=0.1, c=0.1, estimator=low_rank(3, rank))
    boxed, compiled = (jspsa.minimize(f, PARAMS, method, key=0, steps=3) for f in (jspsa.blackbox(outside), layer))
    assert max(np.linalg.matrix_rank(change, tol=1e-4) for change in seen[:6]) == rank
    chex.assert_trees_all_close(boxed.x, compiled.x, atol=1e-4)
    assert boxed.nfev == compiled.nfev == len(seen)


def test_no_driver_builds_weights_for_each_probe():
    w, rows = np.eye(64, dtype=np.float32), np.ones((1, 64), np.float32)
    loss = lambda w, key, rows: jnp.sum(jax.jit(jnp.matmul)(rows, w) ** 2) + jax.random.normal(key)
    options = {"method": jspsa.spsa(a=0.1, c=0.1, estimator=low_rank(16)), "steps": 2, "extras": {"rows": rows}}
    for copies, run in [
        (1, lambda key: jspsa.minimize(loss, w, key=key, scale=0.5, **options).x),
        (3, lambda key: jspsa.study(loss, w, key=key, replicates=3, **options).x),
    ]:
        assert widest_value(jax.make_jaxpr(run)(KEY).jaxpr, [True]) <= 2 * copies * w.size


def test_bfloat16_weights_feel_a_perturbation_that_they_could_not_store():
    w = jnp.full((8, 4), 2.0, jnp.bfloat16).at[::2].multiply(-1)
    loss = lambda w: jnp.sum(jnp.ones(8, w.dtype) @ w, dtype=jnp.float32)
    half, full = (jax.jit(jspsa.grad(loss, 1e-3, low_rank(4)))(v, key=KEY) for v in (w, w.astype(float)))
    assert half.dtype == jnp.bfloat16 and np.any(full)
    np.testing.assert_allclose(half.astype(float), full, atol=0.02 * np.abs(full).max())


def training_step(loss, estimator):
    optimizer = optax.chain(jspsa.estimate_gradient(1e-3, estimator), optax.sgd(1e-3))

    def step(params, key):
        updates, _ = optimizer.update(None, optimizer.init(params), params, value_fn=loss, key=key)
        return optax.apply_updates(params, updates)

    return jax.jit(step, donate_argnums=0)


@pytest.mark.parametrize("stacked", [False, True])
def test_one_pair_needs_no_copy_of_the_weights(stacked):
    def loss(layers):
        h = jnp.ones((4, 512))
        if stacked:
            return jnp.mean(jax.lax.scan(lambda h, w: (jnp.tanh(h @ w), None), h, layers)[0])
        for w in layers:
            h = jnp.tanh(h @ w)
        return jnp.mean(h)

    shapes = jax.ShapeDtypeStruct((16, 512, 512), "f4") if stacked else [jax.ShapeDtypeStruct((512, 512), "f4")] * 16
    compiled = training_step(loss, low_rank()).lower(shapes, KEY).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 0.1 * 4 * 16 * 512**2


def test_a_network_lowers_for_accelerators():
    with jax.numpy_rank_promotion("allow"):
        shapes, loss = equinox()
        text = jax.export.export(training_step(loss, low_rank(9)), platforms=["cuda", "tpu"])(shapes, KEY).mlir_module()
    assert "stablehlo.convolution" in text and not re.search(r"custom_call @\w*callback", text)


def test_only_a_leaf_that_must_be_built_counts_against_memory():
    shapes = {name: jax.ShapeDtypeStruct((4096, 4096), "f4") for name in ("plain", "squashed")}
    loss = lambda p: jnp.sum(jnp.ones(4096) @ p["plain"] @ jnp.tanh(p["squashed"]))
    mask = {"plain": True, "squashed": False}
    assert list(dense_leaves(loss, shapes)) == ["['squashed']"] and dense_leaves(loss, shapes, mask=mask) == {}
    assert jax.eval_shape(jspsa.grad(loss, 0.1, low_rank(10**5), mask=mask), shapes, key=KEY) == shapes
    with pytest.raises(ValueError, match=r"params\['squashed'\].*`tanh`.*`batch_size`"):
        jax.eval_shape(jspsa.grad(loss, 0.1, low_rank(10**5)), shapes, key=KEY)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: low_rank(0), "`samples`"),
        (lambda: low_rank(rank=1.5), "`rank`"),
        (lambda: low_rank(batch_size=0), "`batch_size`"),
        (lambda: dense_leaves(jspsa.blackbox(layer), PARAMS), "JAX function"),
        (lambda: dense_leaves(lambda p, rows: 0.0, PARAMS), "`rows`"),
        (lambda: jspsa.grad(lambda p: X @ p["w"], 0.1, low_rank())(PARAMS, key=KEY), "scalar"),
        (lambda: jspsa.grad(lambda p: float(layer(p)), 0.1, low_rank())(PARAMS, key=KEY), "blackbox"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
