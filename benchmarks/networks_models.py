"""The networks that `networks.py` times. Each function returns parameters, a loss, and a maker of n rows of input."""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from flax import nnx

KEY = jax.random.key(0)
WORDS, LENGTH = 4096, 16


def weights(*shapes):
    keys = jax.random.split(KEY, len(shapes))
    return [jax.random.normal(key, shape) / shape[-2] ** 0.5 for key, shape in zip(keys, shapes, strict=True)]


def normal(*shape):
    return lambda n: jax.random.normal(KEY, (n, *shape))


def tokens(n):
    return jax.random.randint(KEY, (n, LENGTH), 0, WORDS)


def recall(logits, rows):
    return optax.softmax_cross_entropy_with_integer_labels(logits, rows[:, 0]).mean()


def perceptron(width, depth):
    def loss(layers, rows):
        for w, b in layers:
            rows = jnp.tanh(rows @ w + b[None])
        return jnp.mean(rows**2)

    return [(w, jnp.zeros(width)) for w in weights(*[(width, width)] * depth)], loss, normal(width)


def controller(width=256, observed=32, horizon=20):
    """A policy in closed loop: every probe visits states of its own."""

    def loss(layers, rows):
        def advance(state, _):
            action = jnp.tanh(jnp.tanh(state @ layers[0]) @ layers[1]) @ layers[2]
            return 0.9 * jnp.roll(state, 1, -1) + 0.1 * action, jnp.mean(state**2)

        return jnp.mean(jax.lax.scan(advance, rows, None, length=horizon)[1])

    return weights((observed, width), (width, width), (width, observed)), loss, normal(observed)


def transformer(width=384, depth=4):
    """Layers stacked for `scan`, and one table for both the input and the output."""

    def loss(params, rows):
        def layer(h, w):
            q, k, v = jnp.split(jax.nn.standardize(h) @ w[0], 3, axis=-1)
            h = h + jax.nn.softmax(q @ k.mT / width**0.5) @ v @ w[1]
            return h + jax.nn.relu(jax.nn.standardize(h) @ w[2]) @ w[3], None

        return recall(jax.lax.scan(layer, params[0][rows], params[1:])[0][:, -1] @ params[0].T, rows)

    shapes = [(width, 3 * width), (width, width), (width, 4 * width), (4 * width, width)]
    return weights((WORDS, width), *[(depth, *shape) for shape in shapes]), loss, tokens


def linen_attention(width=256):
    class Model(nn.Module):
        @nn.compact
        def __call__(self, rows):
            embed = nn.Embed(WORDS, width)
            h = embed(rows) + self.param("positions", nn.initializers.normal(), (1, LENGTH, width))
            for _ in range(2):
                h += nn.MultiHeadDotProductAttention(4)(nn.LayerNorm()(h))
                h += nn.Dense(width)(nn.gelu(nn.Dense(4 * width)(nn.LayerNorm()(h))))
            return embed.attend(h[:, -1])

    return jax.jit(Model().init)(KEY, tokens(1)), lambda params, rows: recall(Model().apply(params, rows), rows), tokens


def linen_lstm(width=256):
    model = nn.RNN(nn.OptimizedLSTMCell(width))
    rows = normal(LENGTH, width // 2)
    return jax.jit(model.init)(KEY, rows(1)), lambda params, rows: jnp.mean(model.apply(params, rows) ** 2), rows


def nnx_convolutions(width=64):
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(
        *(nnx.Conv(3, width, (3, 3), rngs=rngs), nnx.relu),
        *(nnx.Conv(width, width, (3, 3), rngs=rngs), nnx.relu),
        *(nnx.Conv(width, 2 * width, (3, 3), 2, rngs=rngs), nnx.relu),
        lambda h: h.reshape(len(h), -1),
        nnx.Linear(128 * width, 10, rngs=rngs),
    )
    graph, params = nnx.split(model)
    return params, lambda params, rows: jnp.mean(nnx.merge(graph, params)(rows) ** 2), normal(16, 16, 3)


def equinox_gru(width=256):
    def loss(model, rows):
        def read(row):
            h = jax.lax.scan(lambda h, x: (model[1](x, h), None), jnp.zeros(width), jax.vmap(model[0])(row))[0]
            return model[2](h)

        return recall(jax.vmap(read)(rows), rows)

    layers = [(eqx.nn.Embedding, WORDS, width), (eqx.nn.GRUCell, width, width), (eqx.nn.Linear, width, WORDS)]
    return [make(*sizes, key=KEY) for make, *sizes in layers], loss, tokens


def equinox_convolutions(width=64):
    def loss(layers, rows):
        for layer in layers:
            rows = jax.nn.relu(jax.vmap(layer)(rows))
        return jnp.mean(rows**2)

    return [eqx.nn.Conv2d(n, width, 3, padding=1, key=KEY) for n in (3, width, width)], loss, normal(3, 16, 16)
