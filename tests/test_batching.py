"""The CPU interpreter against `jax.vmap`, and the layouts."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from method_table import METHODS

import jspsa
from jspsa._batching.interpreter import Interpreter, Value
from jspsa._batching.jaxprs import dependence, dependent_equations
from jspsa._batching.layout import choose_layout
from jspsa._batching.vocabulary import is_known
from jspsa._core.xla import any_replicate
from jspsa._methods.newton.matrix import absolute_eigensystem

MATRIX = np.arange(12, dtype=np.float32).reshape(4, 3) / 7


def random_bits(x, key, shared):
    first, second = jax.random.split(key)
    grid = jax.random.split(jax.random.fold_in(second, shared.astype(int)), (2, 3))
    return [
        jax.random.bits(first),
        jax.random.bits(first, (2, 3)),
        jax.random.bits(first, (5,), jnp.uint8),
        jax.random.key_data(grid),
        jax.vmap(jax.random.bits)(grid[0]),
        jax.random.key_data(jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(3))),
        jax.random.bits(jax.random.fold_in(jax.random.key(1), x[0].astype(int))),
        jax.random.bits(jax.random.wrap_key_data(jnp.tile(jax.random.key_data(key), 2)[:2])),
    ]


def shapes(x, key, shared):
    table = jnp.outer(x, x + shared)
    return [
        jnp.concatenate([x, MATRIX[0], table.T.ravel()]),
        jnp.stack([x, MATRIX[1]], axis=1),
        jnp.where(x[:, None] > MATRIX.T, shared, x[0]),
        jnp.clip(table, x[1], 0.5)[None].squeeze(0),
        MATRIX @ x,
        lax.broadcast_in_dim(table, (2, 3, 3), (2, 1)),
        lax.reshape(table, (9,), (1, 0)),
        jnp.sort(x)[jnp.argmax(x)],
        jnp.pad(x, 1).at[2].add(shared),
        jax.nn.softplus(x) ** shared,
        jnp.linalg.solve(table + 9 * jnp.eye(3), x),
    ]


def reductions(x, key, shared):
    long = 1 + jnp.sin(jnp.arange(203.0) * x[0]) / 9  # each level of the fold leaves a remainder
    table = long[:198].reshape(2, 9, 11)
    return [
        *(reduce(long) for reduce in (jnp.sum, jnp.prod, jnp.max, jnp.min)),
        *(jnp.sum(table, axes) for axes in (1, (0, 2), None, ())),
        jnp.max(jnp.where(x[0] > 0, long.at[201].set(jnp.nan), long)),
        jnp.prod(long[:0]),
        jnp.sum(long > 1),
        jnp.sum(long.astype(jnp.bfloat16)).astype(jnp.float32),
    ]


def products(x, key, shared):
    cube = 2 + jnp.sin(jnp.arange(24.0) * x[0]).reshape(2, 3, 4)
    return [
        x @ x,
        cube[0] @ MATRIX[:, 0],
        jnp.abs(x) @ cube[1],
        cube[0] @ cube[1].T,
        lax.dot_general(cube, cube[:, 0].T, (((0,), (1,)), ((2,), (0,)))),
        lax.dot_general(cube[0], cube, (((1, 0), (2, 1)), ((), ()))),
        lax.dot_general(cube[0], cube[1].T, (((), ()), ((1, 0), (0, 1)))),
        (x > 0).astype(int) @ jnp.arange(3),
    ]


def control_flow(x, key, shared):
    def day(carry, inputs):
        (level, time), (key, weight) = carry, inputs
        level = level + x[time % 3] * jax.random.normal(key) * weight
        return (level, time + 1), (level * x, time)

    def chain(carried, _):
        return jax.random.split(carried)[0], jax.random.bits(key) ^ jax.random.bits(carried)

    last, draws = lax.scan(chain, key, length=3)
    return [
        jax.random.key_data(last),
        draws,
        *jax.tree.leaves(lax.scan(day, (0.0, 0), (jax.random.split(key, 4), MATRIX[:, 0]), reverse=True)),
        lax.fori_loop(0, 3, lambda i, total: total * shared + x[i], 1.0),
        lax.while_loop(lambda v: v < 20, lambda v: 2 * v, 1 + jnp.abs(x[0])),
        lax.cond(shared > 1, lambda: x, lambda: jnp.ones(3)),
        lax.cond(x[0] > 0, lambda: x, lambda: -x),
        lax.cond(any_replicate(x[0] > 1), lambda: x, lambda: -x),
    ]


def guarded(x, key, shared):
    """Equinox's checks and loops rely on what `vmap` leaves unbatched."""

    def day(level, _):
        return eqx.error_if(level + x, level[0] > 1e6, "too high"), None

    def grow(carry):
        return eqx.internal.nonbatchable(carry[0] + 1), 2 * carry[1]

    going = lambda carry: eqx.internal.unvmap_any(carry[1] < 20)
    return [
        eqx.error_if(x, x[0] > 1e6, "too high"),
        lax.scan(day, x, length=2)[0],
        *lax.while_loop(going, grow, (0, 1 + jnp.abs(x[0]))),
    ]


def references(x, key, shared):
    total = jax.new_ref(jnp.zeros(3))
    total[0] = x[1]
    lax.fori_loop(0, 3, lambda i, _: jax.ref.addupdate(total, i, x[i]), None)
    return [total[...], jax.jit(lambda s: jax.new_ref(s)[...] + 1)(shared), jax.new_ref(shared)[...]]


def platforms(x, key, shared):
    # A branch for another platform may hold what this one cannot lower.
    elsewhere = lambda v: jax.ffi.ffi_call("absent", v, vmap_method="broadcast_all")(v)
    return [lax.platform_dependent(x, cpu=jnp.sin, default=other) for other in (jnp.cos, elsewhere)]


def other_keys(x, key, shared):
    names = ["philox4x32", "threefry4x32"] if jax.__version_info__ >= (0, 12) else []
    keys = [jax.random.key(jax.random.bits(key), impl=name) for name in ["threefry2x32", *names]]
    return [
        jax.random.key_data(
            jax.random.split(jax.random.wrap_key_data(jax.random.key_data(k), impl=jax.random.key_impl(k)))
        )
        for k in keys
    ]


X = np.random.default_rng(0).normal(size=(6, 3)).astype(np.float32) * 2
KEYS, SHARED = jax.random.split(jax.random.key(0), 6), jnp.float32(2)
OPTIMIZED = {"xla_backend_optimization_level": 3}  # what users run; conftest.py turns it off


def interpreted(function, axis, compiler_options=None):
    def run(x, keys):
        interpreter, program = Interpreter(6, axis), jax.make_jaxpr(function)(x[0], keys[0], SHARED)
        values = interpreter.run(
            program, [Value(jnp.moveaxis(x, 0, axis), True), Value(keys, True), Value(SHARED, False)]
        )
        marks = dependence(program.jaxpr, [True, True, False])
        assert all(mark or not value.batched for value, mark in zip(values, marks, strict=True))
        return [jnp.moveaxis(interpreter.spread(value), axis, 0) for value in values]

    return jax.jit(run, compiler_options=compiler_options)(X, KEYS)


@functools.cache
def vmapped(function):
    return jax.jit(jax.vmap(function, (0, 0, None)))(X, KEYS, SHARED)


@pytest.mark.parametrize(("axis", "options"), [(0, None), (-1, None), (-1, OPTIMIZED)])
@pytest.mark.parametrize(
    "function", [random_bits, shapes, reductions, products, control_flow, guarded, references, platforms, other_keys]
)
def test_the_interpreter_gives_what_vmap_gives(function, axis, options):
    for found, wanted in zip(interpreted(function, axis, options), vmapped(function), strict=True):
        assert found.dtype == wanted.dtype
        np.testing.assert_allclose(found, wanted, rtol=1e-4 if found.dtype == np.float32 else 0)


def through_reference(a, b, key):
    cell = jax.new_ref(a)
    cell[1] = b[0]
    return cell[...]


# Each makes a vector of three from two others and a key. All are continuous, so that rounding stays small.
OPERATIONS = [
    lambda a, b, key: jnp.tanh(a * b[0] + b),
    lambda a, b, key: jnp.sin(jnp.outer(a, b).T.reshape(9)[2::3]),
    lambda a, b, key: jnp.tanh(jnp.stack([a, b, a], 1) @ b),
    lambda a, b, key: jnp.concatenate([a, b])[::-2] - jnp.max(b),
    lambda a, b, key: jnp.sort(a).at[1].add(jnp.cumsum(b)[1]),
    lambda a, b, key: jax.nn.relu(a) + jax.checkpoint(jnp.cos)(b),
    lambda a, b, key: jax.grad(lambda v: jax.nn.logsumexp(v * b))(a),
    lambda a, b, key: a + jax.random.uniform(jax.random.split(key)[1], (3,)),
    lambda a, b, key: jnp.roll(a, jax.random.bits(key) % 3),
    lambda a, b, key: lax.optimization_barrier((a, b))[1],
    lambda a, b, key: jnp.sum(jnp.zeros((0, 1)) * a[None], 0) + jnp.fft.fft(b).real / 3,
    lambda a, b, key: eqx.error_if(a, b[0] > 1e6, "too high"),
    through_reference,
]
# Each makes such an operation from another.
CONTEXTS = [
    lambda f: f,
    jax.jit,
    lambda f: lambda a, b, key: lax.scan(lambda c, w: (f(c, b, key), c[0] * w), a, b)[1],
    lambda f: lambda a, b, key: lax.scan(lambda c, _: ((c[1], f(*c, key)), None), (a, b), length=2)[0][0],
    lambda f: lambda a, b, key: lax.cond(jax.random.bits(key) % 2 == 0, f, lambda a, b, key: b, a, b, key),
    lambda f: lambda a, b, key: lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, f(c[1], b, key)), (0, a))[1],
    lambda f: lambda a, b, key: lax.platform_dependent(a, b, key, cpu=f, default=lambda a, b, key: a),
    lambda f: lambda a, b, key: jax.vmap(f, (0, None, None))(jnp.stack([a, b]), b, key).mean(0),
]
PICKS = st.integers(0, 9)
STEPS = st.tuples(st.sampled_from(OPERATIONS), st.sampled_from(CONTEXTS), PICKS, PICKS, st.booleans())


@settings(max_examples=12)
@given(st.lists(STEPS, min_size=2, max_size=4), st.sampled_from([0, -1]), st.sampled_from([None, OPTIMIZED]))
def test_a_random_program_gives_what_vmap_gives(steps, axis, options):
    def program(x, key, shared):
        values = [x, shared * MATRIX[1]]
        for operation, context, first, second, own_key in steps:
            a, b = values[first % len(values)], values[second % len(values)]
            values.append(context(operation)(a, b, key if own_key else KEYS[0]))
        return values[2:]

    np.testing.assert_allclose(interpreted(program, axis, options), vmapped(program), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
def test_a_generator_that_vmap_shares_gives_each_replicate_its_own_draw(impl):
    def draw(x, key, shared):
        return [jax.random.bits(jax.random.fold_in(jax.random.key(jax.random.bits(key), impl=impl), 1), (2,))]

    alone = jax.jit(draw)
    np.testing.assert_array_equal(interpreted(draw, -1)[0], [alone(X[0], key, SHARED)[0] for key in KEYS])


def test_a_study_of_an_adaptive_solve_has_the_rows_of_single_runs():
    diffrax = pytest.importorskip("diffrax")

    def loss(x):
        term, controller = diffrax.ODETerm(lambda t, y, _: -x[0] * y), diffrax.PIDController(1e-4, 1e-6)
        return diffrax.diffeqsolve(term, diffrax.Heun(), 0, 1, 0.1, x[1], stepsize_controller=controller).ys[0] ** 2

    method, key = jspsa.spsa(a=0.2, c=0.3, A=5), jax.random.key(0)
    rows = jspsa.study(loss, jnp.ones(2), method, key=key, replicates=3, steps=3, final_evals=0).x
    exact = lambda x: (x[1] * jnp.exp(-x[0])) ** 2
    wanted = jspsa.minimize(exact, jnp.ones(2), method, key=jax.random.fold_in(key, 2), steps=3).x
    np.testing.assert_allclose(rows[2], wanted, atol=1e-3)


@pytest.mark.parametrize("name", METHODS)
def test_no_method_leaves_the_vocabulary(name):
    """One unknown operation would send a whole step to `vmap`, and only a benchmark would notice."""
    method, x = METHODS[name].method, jnp.ones(3)

    def loss(x, key):
        return x @ x + jax.random.normal(key) + jax.random.binomial(key, 9, 0.5)

    def step(x, key):
        return method.update(None, method.init(x), x, value_fn=loss, key=key)

    equations = dependent_equations(jax.make_jaxpr(step)(x, KEYS[0]).jaxpr, [True, True])
    unknown = {equation.primitive.name for equation in equations if not is_known(equation)}
    # Each replicate of `surrogate` factors its own matrices, so it is meant to go to `vmap`.
    assert "custom_vmap_call" in unknown if name == "surrogate" else not unknown


def test_the_inverse_error_function_is_right_to_rounding():
    x = np.float32(np.r_[np.linspace(-0.99, 0.99, 999), 1e-30, 1 - 2.0 ** -np.arange(8, 25), 1, -1, 2])
    program = jax.make_jaxpr(lax.erf_inv)(x[0])
    found = jax.jit(lambda x: Interpreter(len(x), -1).run(program, [Value(x, True)])[0].array)(x)
    np.testing.assert_allclose(found[:1000], scipy.special.erfinv(x[:1000].astype(float)), rtol=1e-6)
    np.testing.assert_allclose(found, scipy.special.erfinv(x.astype(float)), rtol=2e-5)  # where x² is rounded


@pytest.mark.parametrize("n", [1, 2, 5, 10])
def test_small_matrices_are_decomposed_as_lapack_does(n):
    rng = np.random.default_rng(n)
    spectra = [
        rng.normal(size=(40, n)),
        10 ** rng.uniform(-5, 0, (40, n)),
        rng.integers(-1, 2, (40, n)),
        np.zeros((1, n)),
    ]
    values = np.concatenate(spectra) * 10 ** rng.uniform(-25, 25, (121, 1))
    turns = np.linalg.qr(rng.normal(size=(121, n, n)))[0]
    compose = lambda values, vectors: np.einsum("rij,rj,rkj->rik", vectors, values, vectors, dtype=float)
    matrices = np.float32(compose(values, turns))

    program = jax.make_jaxpr(absolute_eigensystem)(matrices[0])
    run = jax.jit(lambda stack: [v.array for v in Interpreter(121, -1).run(program, [Value(stack, True)])])
    assert "lapack" not in run.lower(matrices.T).as_text()
    sizes, vectors = (np.moveaxis(np.asarray(output), -1, 0) for output in run(matrices.T))
    largest = np.abs(values).max(1, keepdims=True) + 1e-99
    np.testing.assert_allclose(np.sort(sizes) / largest, np.sort(np.abs(values)) / largest, atol=1e-5)
    np.testing.assert_allclose(compose(sizes / largest, vectors), compose(np.abs(values) / largest, turns), atol=3e-5)
    np.testing.assert_allclose(compose(np.ones_like(sizes), vectors), np.tile(np.eye(n), (121, 1, 1)), atol=1e-5)


def test_threefry_leaves_no_loop_in_the_program():
    program = jax.make_jaxpr(jax.random.normal)(jax.random.key(0))
    keys = jax.random.split(jax.random.key(0), 4)
    ours = jax.jit(lambda keys: Interpreter(4, -1).run(program, [Value(keys, True)])[0].array)
    assert "while" in jax.jit(jax.vmap(jax.random.normal)).lower(keys).as_text()
    assert "while" not in ours.lower(keys).as_text()


@given(st.integers(1, 10**6), st.integers(1, 10**7), st.booleans())
def test_a_layout_holds_every_replicate_with_little_padding(replicates, width, has_effects):
    layout = choose_layout(replicates, width, width, None, traced=False, has_effects=has_effects)
    assert 0 <= layout.capacity - replicates < (1 if has_effects else layout.threads * layout.tiles)
    assert layout.tile == 1 or layout.tile * width <= (2**19 if layout.tile > 32 else 2**21)
