"""An accelerator's layout, run on the CPU against the CPU's own, and what both do to spare passes over `x`."""

import contextlib

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import jspsa
from jspsa import Status
from jspsa._batching import layout
from jspsa._batching.jaxprs import nested, one_magnitude
from jspsa._batching.vocabulary import is_any_replicate
from jspsa._core import xla
from jspsa._core.keys import Seed
from jspsa._engines.compiled import engine
from jspsa._problem.cache import Cache

SPSA = jspsa.spsa(a=0.05, c=0.3, A=10)
MOMENTUM = optax.chain(jspsa.estimate_gradient(0.3), optax.sgd(optax.linear_schedule(0.02, 0.001, 99), 0.8))


@contextlib.contextmanager
def on_accelerator():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layout, "_platform", lambda mesh: "gpu")
        patch.setattr(xla, "_BARRIERS_HOLD", True)
        patch.setattr(engine, "_programs", Cache())
        yield


def cliff(x, key):
    """Some runs fail from the start, and now and then a value is wild enough to end one."""
    wild = jnp.where(jax.random.uniform(jax.random.fold_in(key, 1)) < 0.003, 1e36, 0)
    return jnp.where(x[0] > 4, jnp.nan, jnp.sum((x - 1) ** 2) + 0.1 * jax.random.normal(key) + wild)


def study(method, p, **options):
    start = lambda key: jnp.zeros(p).at[0].set(jnp.where(jax.random.uniform(key) < 0.2, 9.0, 0.0))
    return jspsa.study(cliff, start, method, key=0, replicates=24, **options)


def assert_same(found, wanted):
    chex.assert_trees_all_close(found, wanted, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("method", "p", "options"),
    [
        (SPSA, 40, {"steps": 75, "target": 12.0}),
        (SPSA, 40, {"steps": 75, "record": ("x", "points"), "every": 3}),
        (optax.chain(SPSA, jspsa.block_by_loss(0.2)), 3, {"max_evals": 250, "record": "fun", "every": 35}),
    ],
)
def test_replicates_stop_in_the_middle_of_a_turn_as_they_do_on_a_cpu(method, p, options):
    wanted = study(method, p, **options)
    assert len(set(wanted.nit.tolist())) > 2 and len(set(wanted.status.tolist())) > 1
    with on_accelerator():
        assert_same(study(method, p, **options), wanted)


def test_a_run_resumes_from_the_middle_of_a_turn_and_a_callback_sees_the_same_steps(tmp_path):
    wanted, seen = study(MOMENTUM, 3, max_evals=151), []
    with on_accelerator():
        options = {"checkpoint": tmp_path / "run", "every": 20, "callback": lambda at: seen.append(int(at.nit.max()))}
        study(MOMENTUM, 3, max_evals=91, **options)
        assert_same(study(MOMENTUM, 3, max_evals=151, **options), wanted)
    assert seen == [20, 40, 60]


def test_a_loss_that_can_see_its_calls_gets_no_spare_one():
    calls = []

    def loss(x):
        jax.debug.callback(calls.append, x)
        return jnp.sum(x**2)

    with on_accelerator():
        result = jax.block_until_ready(jspsa.study(loss, jnp.ones(2), SPSA, key=0, replicates=3, steps=5))
    jax.effects_barrier()
    assert len(calls) == result.nfev.sum()


def waits_and_length(loss, method, replicates):
    """The branches and open loops inside the innermost loop that measures, and its length if that is known."""
    marked = lambda x: loss(x) + jnp.arctan2(x[0], 3.0)
    run = lambda key: jspsa.study(marked, jnp.ones(5), method, key=key, replicates=replicates, steps=99, final_evals=0)
    with on_accelerator():
        equations = [e for outer in jax.make_jaxpr(run)(jax.random.key(0)).eqns for e in nested(outer)]
    names = lambda equation: [inner.primitive.name for inner in nested(equation)]
    loop = [e for e in equations if e.primitive.name in ("scan", "while") and "atan2" in names(e)][-1]
    return names(loop)[1:].count("while") + sum(map(is_any_replicate, nested(loop))), loop.params.get("length")


def test_only_a_short_step_gets_turns_and_only_a_short_branch_is_always_taken():
    calibrated = jspsa.calibrated_spsa(200)
    assert waits_and_length(jnp.sum, calibrated, 4096) == (0, layout.TURN)
    assert waits_and_length(jnp.sum, calibrated, 2**20)[0] > 0
    days = lambda x: lax.fori_loop(0, 10_000, lambda _, level: 0.9 * level + x[0], 0.0)
    settling = lambda x: lax.while_loop(lambda level: level > 1, lambda level: level / 2, x[0])
    assert [waits_and_length(loss, SPSA, 64)[1] for loss in (days, settling)] == [None, None]


def test_one_magnitude_is_found_only_where_it_holds():
    def outputs(x, size):
        signs = Seed.of(jax.random.key(0)).signs(x)
        return -size * signs / 3, jnp.full(4, size), signs * x, signs + size, signs * jnp.arange(40), signs.at[3].set(2)

    x = jnp.arange(40.0)
    assert one_magnitude(jax.make_jaxpr(outputs)(x, 2.0).jaxpr) == [np.ptp(np.abs(v)) == 0 for v in outputs(x, 2.0)]


def test_a_large_run_that_is_thrown_far_returns_the_point_that_began_a_turn():
    def loss(x, key, wild):
        return jnp.sum((x - 1) ** 2) + jnp.where(jax.random.uniform(key) < 0.005, wild, 0)

    def run(wild, steps):
        return jspsa.study(loss, jnp.zeros(16), SPSA, key=0, replicates=24, steps=steps, extras={"wild": wild})

    thrown, calm = run(1e36, 99), np.stack([run(0.0, steps).x for steps in (32, 64, 96)])
    first = np.asarray(thrown.nit - 1) // layout.TURN
    gone = np.flatnonzero((thrown.status == Status.DIVERGED) & (first > 0))
    assert len(gone) > 3
    # A step that would overflow is refused, so that these runs have not gone far and keep their last point.
    assert np.all(np.sum((thrown.x - 1) ** 2, axis=1)[gone] < 16)
    far = run(1e6, 99)
    for row in gone:
        if far.status[row] == Status.DIVERGED and (thrown.nit[row] - 1) % layout.TURN:
            np.testing.assert_array_equal(far.x[row], calm[first[row] - 1, row])
    assert np.sum(far.status[gone] == Status.DIVERGED) > 3
