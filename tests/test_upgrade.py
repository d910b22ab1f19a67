"""Runs of `auto` that earlier releases stored. The files and the numbers here were made by those releases."""

import functools
import pickle
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jspsa

STORED = Path(__file__).parent / "stored"


def test_points_that_were_out_are_asked_again_unchanged(tmp_path):
    path = shutil.copy(STORED / "v1-auto-asked.jspsa", tmp_path)

    def resumed():
        options = {"lower": -4.0, "upper": [5.0, 8.0, np.inf], "record": ["x"], "checkpoint": path}
        return jspsa.AskTell([0.0, 3.0, 2.0], jspsa.auto(200, explore=True), key=0, **options)

    run = resumed()
    so_far = run.result()
    np.testing.assert_allclose(so_far.x, [0.61734973, 0.79186773, 1.02438253], rtol=1e-7)
    assert (so_far.nfev, len(so_far.history["x"])) == (42, 21)
    np.testing.assert_allclose(run.ask(), [[-2.7237276, -4, -1.2563305], [4.7498032, 4.6416259, 2.6149945]], rtol=1e-6)
    assert run.seeds.tolist() == [1961512588, 1280833976]

    run.tell([43.9], indices=[0])
    run = resumed()
    assert list(run.waiting) == [1]
    run.tell([29.9], indices=[1])
    while not run.done:
        run.tell(np.sum((run.ask() - 1) ** 2, axis=1))
    result = run.result()
    assert result.nfev == 200
    assert result.fun < np.sum((so_far.x - 1) ** 2)
    np.testing.assert_array_equal(result.history["x"][:21], so_far.history["x"])


def test_a_study_that_stopped_within_a_step_counts_what_it_had_paid_for(tmp_path):
    path, calls = shutil.copy(STORED / "v1-auto-study.jspsa", tmp_path), []  # it had made 41 calls

    def simulate(x, seed):
        calls.append(seed)
        return float(np.sum((x - 1) ** 2) + 0.01 * np.random.default_rng(seed).normal())

    options = {"replicates": 2, "max_evals": 300, "scale": 0.5, "checkpoint": path}
    result = jspsa.study(jspsa.blackbox(simulate), [0.0, 3.0], key=0, **options)
    assert 598 < result.nfev.sum() == 41 + len(calls) <= 600
    np.testing.assert_allclose(result.x, np.ones((2, 2)), atol=0.05)


METHOD = optax.chain(jspsa.auto(600), jspsa.keep_in_bounds())


def loss(x):
    return jnp.sum((x["w"] - 1) ** 2) + x["b"] ** 2


@jax.jit
def step(x, state):
    updates, state = METHOD.update(None, state, x, value_fn=loss, key=jax.random.key(0))
    return optax.apply_updates(x, updates), state


def through_flax(state):
    serialization = pytest.importorskip("flax.serialization")
    return serialization.msgpack_restore(serialization.to_bytes(state))


@pytest.mark.parametrize("form", [lambda state: state, jax.tree.leaves, through_flax], ids=["pickle", "leaves", "flax"])
@pytest.mark.parametrize(
    ("version", "count", "iterate"), [(1, 10, [2.813112, -0.95798564]), (2, 30, [1.671068, 0.5670561])]
)
def test_a_state_from_a_loop_of_ones_own_is_upgraded(form, version, count, iterate):
    x, saved = pickle.loads((STORED / f"v{version}-auto-state.pickle").read_bytes())
    state = jspsa.upgrade_state(form(saved), METHOD, x)
    assert state[0].count == count
    np.testing.assert_allclose(state[0].iterate["w"], iterate, rtol=1e-6)
    jax.tree.map(np.testing.assert_array_equal, jspsa.upgrade_state(form(state), METHOD, x), state)
    for _ in range(270):
        x, state = step(x, state)
    assert loss(x) < 1e-6


def test_an_unpickled_state_goes_on_as_it_is_and_keeps_what_it_had_gained():
    x, state = pickle.loads((STORED / "v2-auto-state.pickle").read_bytes())
    before = loss(x)
    for _ in range(20):
        x, state = step(x, state)
        assert loss(x) < 1.1 * before  # the start had six times as much
    assert state[0].spent == 2 * 50


def test_a_state_of_other_parameters_is_refused():
    x, saved = pickle.loads((STORED / "v1-auto-state.pickle").read_bytes())
    with pytest.raises(ValueError, match="`saved` is not a state of `method`"):
        jspsa.upgrade_state(saved, METHOD, x | {"w": np.zeros(3, np.float32)})


@pytest.mark.parametrize("form", [lambda state: state, jax.tree.leaves, through_flax], ids=["pickle", "leaves", "flax"])
def test_a_state_of_gauss_newton_from_version_2_keeps_its_model(form):
    x, saved = pickle.loads((STORED / "v2-fit-state.pickle").read_bytes())  # of x[0] + x[1] * [0, 1, 2] for [2, 5, 8]
    method, line = jspsa.gauss_newton(300), jspsa.misfit(lambda x: x[0] + x[1] * jnp.arange(3.0), [2.0, 5.0, 8.0])
    state = jspsa.upgrade_state(form(saved), method, x)
    model = state.search.model
    slope = model.triangle / model.unit[None] / model.sigma
    np.testing.assert_allclose(slope.T @ slope, [[3, 3], [3, 5]], rtol=1e-3)
    step = functools.partial(method.update, None, params=x, value_fn=line, key=jax.random.key(0))
    assert state.count == 2 and jax.eval_shape(step, state) == jax.eval_shape(step, method.init(x))


@pytest.mark.parametrize("version", [1, 2])
def test_a_pickled_result_opens(version, tmp_path):
    result = pickle.loads((STORED / f"v{version}-result.pickle").read_bytes())  # five steps of `spsa` on a sphere
    result.save(tmp_path / "result")
    for found in (result, jspsa.Result.load(tmp_path / "result")):
        assert (found.nfev, found.history["x"].shape) == (11, (5, 2)) and "budget is used up" in repr(found)
        assert found.fun == pytest.approx(np.sum(found.history["x"][-1] ** 2))
