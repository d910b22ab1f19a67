"""The networks that `learning.py` trains on 8×8 digits. Each gives `init(key)` and `logits(params, images)`."""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
from flax import nnx


def linen(layers):
    class Network(nn.Module):
        @nn.compact
        def __call__(self, x):
            return nn.Dense(10)(layers(x, self))

    return lambda: (lambda key: Network().init(key, jnp.zeros((1, 64))), Network().apply)


@linen
def perceptron(x, _):
    return nn.relu(nn.Dense(256)(nn.relu(nn.Dense(256)(x))))


@linen
def quantized(x, _):
    """Activations of eight levels, so there is no gradient."""
    return jnp.round(7 * jnp.clip(nn.Dense(128)(x), 0, 1)) / 7


@linen
def convolutions(x, _):
    x = nn.relu(nn.Conv(8, (3, 3), 2)(x.reshape(-1, 8, 8, 1)))
    return nn.relu(nn.Conv(32, (3, 3))(x)).reshape(len(x), -1)


@linen
def recurrent(x, _):
    cell, state = nn.GRUCell(48), jnp.zeros((len(x), 48))
    for rows in jnp.split(x, 4, axis=1):
        state = cell(state, rows)[0]
    return state


@linen
def attention(x, module):
    h = nn.Dense(32)(x.reshape(-1, 4, 16)) + module.param("positions", nn.initializers.normal(0.02), (1, 4, 32))
    h += nn.MultiHeadDotProductAttention(2)(nn.LayerNorm()(h))
    h += nn.Dense(32)(nn.gelu(nn.Dense(64)(nn.LayerNorm()(h))))
    return nn.LayerNorm()(h).mean(1)


@linen
def raw_inputs(x, _):
    return nn.relu(nn.Dense(64)(nn.relu(nn.Dense(128)(16 * x))))


def tied_table():
    """Plain JAX. A token for each four pixels, layers stacked for `scan`, and one table for tokens and classes."""

    def init(key):
        shapes = {"table": (10 + 16 * 16, 24), "attend": (2, 24, 72), "mix": (2, 24, 24)}
        keys = dict(zip(shapes, jax.random.split(key, 3), strict=True))
        return {name: jax.random.normal(keys[name], shape) / 24**0.5 for name, shape in shapes.items()}

    def logits(params, x):
        def layer(h, weights):
            q, k, v = jnp.split(jax.nn.standardize(h) @ weights[0], 3, axis=-1)
            return h + jnp.tanh(jax.nn.softmax(q @ k.mT / 24**0.5) @ v) @ weights[1], None

        tokens = 10 + 16 * jnp.arange(16) + (x.reshape(-1, 16, 4) > 0.4) @ 2 ** jnp.arange(4)
        h = params["table"][tokens].reshape(-1, 4, 4, 24).sum(2)
        return jax.lax.scan(layer, h, (params["attend"], params["mix"]))[0].mean(1) @ params["table"][:10].T

    return init, logits


def nnx_residual():
    """Pixels from 0 to 255, and residual blocks with norms."""

    def make(key):
        rngs = nnx.Rngs(key)
        layer = lambda *sizes: nnx.Linear(*sizes, rngs=rngs)
        blocks = [nnx.Sequential(nnx.RMSNorm(48, rngs=rngs), layer(48, 96), nnx.silu, layer(96, 48)) for _ in range(2)]
        return nnx.List([nnx.Sequential(layer(64, 48), nnx.LayerNorm(48, rngs=rngs)), *blocks, layer(48, 10)])

    def logits(params, x):
        first, *blocks, last = nnx.merge(graph, params)
        h = first(255 * x)
        for block in blocks:
            h += block(h)
        return last(h)

    graph = nnx.graphdef(nnx.eval_shape(make, jax.random.key(0)))
    return lambda key: nnx.state(make(key)), logits


def equinox_lstm():
    """Reads the eight rows of an image in a `scan`."""

    def init(key):
        return eqx.nn.LSTMCell(8, 24, key=key), eqx.nn.Linear(24, 10, key=jax.random.fold_in(key, 1))

    def read(model, image):
        blank = jnp.zeros(24), jnp.zeros(24)
        return model[1](jax.lax.scan(lambda state, row: (model[0](row, state), None), blank, image.reshape(8, 8))[0][0])

    return init, jax.vmap(read, (None, 0))


# The rules of `per_example` and `tuning_free` were chosen on the first group alone.
TUNED = {"perceptron": perceptron, "quantized": quantized, "convolutions": convolutions, "recurrent": recurrent}
TUNED |= {"attention": attention, "raw inputs": raw_inputs}
FRESH = {"tied table": tied_table, "NNX residual": nnx_residual, "Equinox LSTM": equinox_lstm}
