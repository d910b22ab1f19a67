"""Each rule for a factored weight, against the same function of the sum that NumPy builds."""

import functools
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from jspsa.estimators._factored.evaluator import Evaluator, perturbed

RNG = np.random.default_rng(0)
SHAPES = {"w": (4, 6), "v": (4, 6), "stack": (3, 4, 4), "kernel": (3, 2, 2, 6), "bias": (6,), "flat": (24,)}
PARAMS = {name: RNG.normal(size=shape).astype(np.float32) / 2 for name, shape in SHAPES.items()}
X, IMAGE = (RNG.normal(size=shape).astype(np.float32) for shape in [(5, 4), (2, 7, 6, 4)])
ROWS = np.array([[3, 0], [-1, 9]])


def compare(function, rank=2, **tolerance):
    """Check two probes under `vmap`, and return the leaves that were built with their reasons."""
    rng, reasons = np.random.default_rng(1), {}

    def factors(shape):
        own = [[n if other == axis else 1 for other, n in enumerate(shape)] for axis in range(len(shape))]
        return tuple(rng.normal(size=(2, *lengths, rank)).astype(np.float32) for lengths in own)

    def note(value, reason):
        reasons.update({name.strip("[']"): reason for name in value.leaves})

    def flat(params):
        return jnp.concatenate([jnp.ravel(part).astype(float) for part in jax.tree.leaves(function(params))])

    drawn = {name: factors(shape) for name, shape in SHAPES.items()}
    dense = {name: PARAMS[name] + np.prod(np.broadcast_arrays(*drawn[name]), 0).sum(-1) / 4 for name in SHAPES}
    fast = jax.vmap(lambda direction: Evaluator(note).call(flat, perturbed(PARAMS, direction, 0.25)))
    found, wanted = jax.jit(lambda: (fast(drawn), jax.vmap(flat)(dense)))()
    np.testing.assert_allclose(found, wanted, **({"rtol": 1e-4, "atol": 1e-4} | tolerance))
    return reasons


def through(matrix):
    """Every entry, read by a product."""
    return jnp.eye(matrix.shape[0]) @ matrix


def products(p):
    h = jnp.tanh(X @ p["w"] + p["bias"][None])
    return [
        p["v"] @ h.T,
        h[0] @ p["w"].T,
        jnp.einsum("bi,eij->jbe", X, p["stack"]),
        jnp.einsum("eij,ei->ej", p["stack"], h[:3, :4]),
        jnp.einsum("ie,eij->j", h[:4, :3], p["stack"]),
        jnp.einsum("ij,ij", h[:4], p["w"]),
        lax.dot_general(h[0], p["w"], (((), ()), ((), ()))),
        (X > 0).astype(int) @ p["w"],
    ]


def layouts(p):
    w, stack = p["w"], p["stack"]
    return [
        jnp.einsum("bi,ihk->bhk", X, w.reshape(4, 2, 3)),
        jnp.einsum("bi,ihk->bk", X, w.reshape(4, 2, 3)),
        *map(through, [stack.reshape(12, 4), p["kernel"].reshape(-1, 6), lax.reshape(stack, (4, 12), (2, 0, 1))]),
        *map(through, [w[1:, ::2], w[::-1], stack[1], w[None, :, None].squeeze(), *jnp.split(w, [2], 1)]),
        *map(through, jnp.unstack(stack, axis=1)),
        jnp.einsum("ei,eij->ej", X[:2], jnp.broadcast_to(w, (2, 4, 6))),
        through(checkpoint_name(lax.stop_gradient(jnp.copy(w)), "w")),
        w[2] + w[:, 1].sum(),
    ]


def arithmetic(p):
    w, v = p["w"], p["v"]
    sums = [2 * w, w / X[:1].T, -w * PARAMS["bias"][None], 1 - w, w - v, p["stack"][0] + p["stack"][1].T]
    joined = [jnp.hstack([w, v, X.T]), jnp.vstack([w, v]), jnp.stack([w, v], 1).reshape(4, 12)]
    return list(map(through, sums + joined))


def lookups(p):
    w, chosen = p["w"], jnp.argmax(X[0] @ p["v"]) % 3
    return [
        w[ROWS],
        w[:, ROWS[0]],
        jnp.take(w, ROWS, axis=0, fill_value=7.0),
        p["stack"][ROWS[0] % 3, ROWS[1] % 4],
        w[ROWS[0], ROWS[0]],
        w[chosen],
        through(p["stack"][chosen]),
        jnp.einsum("ei,eij->ej", X[:2], p["stack"][chosen + jnp.arange(2)]),
        through(lax.dynamic_slice(w, (chosen - 9, chosen + 9), (2, 3))),
        jnp.tanh(w[ROWS] + p["v"][None, :2]),
    ]


def convolutions(p):
    def convolve(image, kernel, strides, padding, layout=("NHWC", "HWIO", "NHWC"), **options):
        return lax.conv_general_dilated(image, kernel, strides, padding, dimension_numbers=layout, **options)

    kernel, image = p["kernel"], IMAGE[..., :2]
    return [
        convolve(image, kernel, (1, 1), "SAME"),
        convolve(image, kernel, (2, 1), [(-1, 2), (0, 1)], rhs_dilation=(1, 2)),
        convolve(image, kernel[::-1], (1, 2), [(2, 1), (1, 0)], lhs_dilation=(2, 3)),
        convolve(IMAGE, kernel, (1, 1), "VALID", feature_group_count=2),
        convolve(image, kernel[:1, :, :1], (1, 1), "VALID", feature_group_count=2),
        convolve(IMAGE.transpose(0, 3, 1, 2)[:, :2], kernel.T, (1, 1), "SAME", ("NCHW", "OIWH", "CNWH")),
        convolve(IMAGE[0], p["stack"], (2,), "SAME", ("NWC", "WIO", "NWC")),
    ]


def control_flow(p):
    def layer(h, w):
        return jnp.tanh(h @ w)

    with_jvp, with_vjp = jax.custom_jvp(layer), jax.custom_vjp(layer)
    with_jvp.defjvp(lambda primals, tangents: jax.jvp(layer, primals, tangents))
    with_vjp.defvjp(lambda *args: jax.vjp(layer, *args), lambda pull, cotangent: pull(cotangent))
    stack, square = p["stack"], p["stack"][0]
    h = layer(X, square)
    return [
        *(call(h, square) for call in (jax.jit(layer), jax.checkpoint(layer), with_jvp, with_vjp)),
        lax.scan(lambda h, w: (layer(layer(h, w), square), h[0]), X, stack, reverse=True),
        lax.scan(lambda total, row: (total + row, None), jnp.zeros(6), p["w"])[0],
        lax.fori_loop(0, 3, lambda i, c: (layer(c[0], c[1][i] * i), c[1]), (X, stack))[0],
        lax.while_loop(lambda c: c[0] < 2 + (c[1] @ square)[0, 0], lambda c: (c[0] + 1, layer(c[1], square)), (0, h)),
        lax.cond(jnp.sum(X) > 0, layer, lambda h, w: h, h, square),
        [lax.switch(jnp.argmax(row[:2]), [layer, lambda h, w: h @ w.T], h, square) for row in h[:3]],
        jax.grad(lambda x: layer(x, square).sum())(X),
    ]


def unsorted_axes(p):
    """Every operation that takes a list of axes, with that list out of order."""
    w, stack, kernel = p["w"], p["stack"], p["kernel"]
    numbers = lax.GatherDimensionNumbers(offset_dims=(1, 2), collapsed_slice_dims=(0,), start_index_map=(2, 0))
    spread = [lax.broadcast_in_dim(m, (2, *m.shape[::-1]), (2, 1)) for m in (stack[0], w)]
    return [
        *(through(m[1]) for m in spread),
        through(lax.broadcast_in_dim(stack, (4, 2, 3, 4), (2, 3, 0))[:, 1, 2]),
        through(lax.broadcast_in_dim(w[:, None], (6, 2, 4, 3), (2, 3, 0))[:, 0, :, 1]),
        through(lax.rev(stack, (2, 0))[0]),
        through(lax.reduce_sum(kernel, (2, 1))),
        through(lax.gather(stack, np.array([[1, 2], [3, 0]]), numbers, (1, 4, 2), mode="fill", fill_value=1.0)[0]),
        lax.dot_general(stack, IMAGE[0, :4, :4, :3], (((2, 1), (0, 1)), ((), ()))),
        lax.dot_general(IMAGE[:, :2, :, :3], kernel, (((2,), (3,)), ((1, 3, 0), (2, 0, 1)))),
        lax.dot_general(kernel, IMAGE[:, :2, :, :3], (((3, 0), (2, 3)), ((2, 1), (0, 1)))),
    ]


def loops_for_each_row(p):
    square, lengths = p["stack"][0], np.array([0, 3, 1, 2, 3])

    def settle(row, key):
        def advance(carry):
            return carry[0] + 1, jnp.tanh(carry[1] @ square), jax.random.fold_in(carry[2], 1)

        count, row, key = lax.while_loop(lambda c: c[0] < 2 + (c[1] @ square)[0], advance, (0, row, key))
        return count, row, jax.random.uniform(key)

    def repeat(row, length):
        return lax.fori_loop(0, length, lambda i, h: jnp.tanh(h @ p["stack"][i]), row)

    return [
        jax.vmap(settle)(X, jax.random.split(jax.random.key(0), 5)),
        jax.vmap(lambda row, length: lax.fori_loop(0, length, lambda _, h: jnp.tanh(h @ square), row))(X, lengths),
        jax.vmap(jax.vmap(repeat, (0, None)), (None, 0), 1)(X, lengths),
        jax.vmap(jax.vmap(repeat), 1)(np.stack([X, -X]), np.stack([lengths, lengths[::-1]])),
    ]


@pytest.mark.parametrize(
    "function", [products, layouts, arithmetic, lookups, convolutions, control_flow, unsorted_axes, loops_for_each_row]
)
def test_a_rule_is_exact_and_builds_nothing(function):
    assert compare(function) == {}


@pytest.mark.parametrize("rank", [1, 9])
def test_any_rank_is_exact(rank):
    assert compare(lambda p: [products(p), convolutions(p)[3], p["w"][ROWS]], rank) == {}


def through_reference(w):
    cell = jax.new_ref(jnp.zeros((4, 6)))
    cell[...] = w
    return cell[...]


@pytest.mark.parametrize(
    ("function", "leaf", "reason"),
    [
        (lambda p: X @ p["v"] + jnp.sum(p["w"] ** 2), "w", "`integer_pow` needs every entry, at .*test_low_rank_rules"),
        (lambda p: through(p["w"] * PARAMS["v"]), "w", "`mul` ties its axes"),
        (lambda p: through(p["w"] * p["bias"][None]), "w", "`mul` needs every entry"),
        (lambda p: through(p["w"].reshape(6, 4)), "w", "`reshape` ties its axes"),
        (lambda p: X @ p["flat"].reshape(4, 6), "flat", "it was a vector"),
        (lambda p: p["stack"][0] @ p["w"], "stack", "by another parameter"),
        (lambda p: through((9 * p["w"]).astype(int)), "w", "`convert_element_type`"),
        (lambda p: lax.scan(lambda w, _: (w / 2, X @ w), p["w"], length=2), "w", "`scan` carries it"),
        (lambda p: lax.cond(jnp.sum(X) > 0, lambda: 2 * p["w"], lambda: PARAMS["v"]), "w", "`cond` returns it"),
        (lambda p: through(eqx.error_if(p["w"], p["bias"][0] > 1e6, "large")), "w", ""),
        (lambda p: through_reference(p["w"]), "w", "`swap`"),
    ],
)
def test_what_has_no_rule_is_built_and_named(function, leaf, reason):
    [(name, found)] = compare(function).items()
    assert name == leaf and re.search(reason, found)


# Each makes a matrix from a matrix.
CHANGES = [
    jnp.transpose,
    jnp.sin,
    lambda m: m[::-1, 1:],
    lambda m: m[:1],
    lambda m: m.reshape(-1, 2) if m.size % 2 == 0 else m.reshape(1, -1),
    lambda m: jnp.concatenate([m, 2 * m[:, ::-1]], axis=1),
    lambda m: jnp.stack([m, jnp.ones(m.shape)]).reshape(2 * len(m), m.shape[1]),
    lambda m: m - m[:1] * jnp.arange(len(m))[:, None],
    lambda m: jnp.broadcast_to(m[:1], (3, m.shape[1])),
    lambda m: m[jnp.array([0, -1, 0])],
    lambda m: m @ m.T,
    lambda m: lax.map(lambda part: part / 3, jnp.stack([m, -m]))[1],
]


@settings(max_examples=20)
@given(st.lists(st.sampled_from(CHANGES), min_size=2, max_size=4))
def test_any_chain_of_operations_is_exact(changes):
    compare(lambda p: through(functools.reduce(lambda m, change: change(m), changes, p["w"])), atol=1e-3)
