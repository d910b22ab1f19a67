"""What holds for every method in the table. Cases differ by their extras, so that they share one compilation."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from method_table import METHODS

import jspsa
from jspsa._batching.jaxprs import widest_value
from jspsa.extend._conformance import REPLICATES, Trial

pytestmark = pytest.mark.parametrize("name", [pytest.param(n, marks=pytest.mark.xdist_group(n)) for n in METHODS])

KEY = jax.random.key(7)
START = {"weights": np.array([0.0, 2.5], np.float32), "inner": {"bias": -0.5, "empty": np.zeros(0), "absent": None}}


def flat(x):
    return jnp.concatenate([x["weights"], x["inner"]["bias"][..., None]], axis=-1)


def gap(result, target=1.0):
    """The share of the first gap that is left."""
    return np.sum((np.asarray(flat(result.x)) - target) ** 2, -1) / np.sum((np.array([0, 2.5, -0.5]) - target) ** 2)


def run_study(name, start=START, max_evals=None, **changes):
    """The study that `check_method` makes."""
    return Trial(METHODS[name].method, start, max_evals or METHODS[name].max_evals, 0.1).run(**changes)


def test_passes_the_public_checks(name):
    jspsa.extend.check_method(METHODS[name].method, x0=START, max_evals=METHODS[name].max_evals, remaining=0.1)


def test_the_start_keeps_its_structure_and_its_values(name):
    result = run_study(name, steps=3)
    assert jax.tree.structure(result.x) == jax.tree.structure(START)
    assert result.x["inner"]["empty"].shape == (REPLICATES, 0)
    assert START["weights"].tolist() == [0.0, 2.5]


def test_a_second_call_compiles_nothing(name, compilations):
    run_study(name, steps=3)
    compilations.clear()
    result = run_study(name, key=5, start=jax.tree.map(lambda leaf: leaf + 0.25, START), target=0.5)
    assert not compilations
    assert np.median(gap(result, 0.5)) < 0.1


def test_the_method_object_keeps_nothing_between_runs(name):
    first = run_study(name, steps=20)
    run_study(name, steps=20, height=1e4)
    np.testing.assert_array_equal(flat(run_study(name, steps=20).x), flat(first.x))
    assert not np.array_equal(flat(run_study(name, key=8, steps=20).x), flat(first.x))


def test_one_failure_in_seven_is_counted(name):
    result = run_study(name, failing=1 / 7)
    share, n = result.failures.sum() / result.nfev.sum(), result.nfev.sum()
    assert abs(share - 1 / 7) < 4 * np.sqrt(6 / 49 / n)


@pytest.mark.parametrize("noise", [0.0, 0.5])
def test_a_solved_run_is_seldom_doubted(name, noise):
    result = run_study(name, noise=noise)
    solved, doubted = gap(result) < 0.1, np.asarray((result.diagnosis != 0) | ~result.success)
    assert solved.any() and doubted[solved].mean() <= 0.1


def test_a_loss_that_always_fails_is_reported(name):
    result = run_study(name, failing=1.0)
    np.testing.assert_array_equal(result.failures, result.nfev)
    assert np.isfinite(flat(result.x)).all()
    assert "failing" in result.message


def test_a_flat_loss_gives_no_nan(name):
    result = run_study(name, height=0.0, noise=0.0)
    assert result.success.all()
    assert np.isfinite(flat(result.x)).all()
    if METHODS[name].rests_when_flat:
        np.testing.assert_array_equal(gap(result), 1.0)
        assert "never moved" in result.message


def test_an_old_style_key_serves_and_the_state_holds_plain_arrays(name):
    method, x = METHODS[name].method, jnp.ones(3)
    step = lambda key: method.update(None, method.init(x), x, value_fn=jnp.sum, key=key, unnamed=3)
    old, new = (jax.eval_shape(step, key) for key in (jax.random.key_data(KEY), KEY))
    assert old == new
    assert all(jnp.issubdtype(leaf.dtype, np.generic) for leaf in jax.tree.leaves(new))
    assert not any(jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) for leaf in jax.tree.leaves(new))


SCALE = np.array([0.5, 1e-3, 1e3, 1.0, 1.0])
BOXED = {
    "lower": [0.0, 0.0, 0.0, 2.0, -np.inf],
    "upper": [1.0, 4e-3, 4e3, 2.0, np.inf],
    "scale": SCALE,
    "integer": [False, False, False, False, True],
    "maximize": True,
    "extras": {"top": 4.0},
}


class Hill:
    """A NumPy function to maximize. Its best point is [1, 0.002, 2000, 2, 3], at a bound, where it is `top`."""

    def __init__(self):
        self.seen = []

    def __call__(self, x, top=0.0):
        self.seen.append((x.copy(), top))
        u = x / SCALE
        return top - 2 * (1 - x[0]) - (u[1] - 2) ** 2 - (u[2] - 2) ** 2 - (u[4] - 3) ** 2


def test_a_black_box_with_bounds_scale_and_whole_numbers(name):
    hill, entry = Hill(), METHODS[name]
    x0 = [0.3, 1e-3, 3e3, 2.0, 1.0]
    result = jspsa.minimize(jspsa.blackbox(hill), x0, entry.method, key=1, max_evals=2 * entry.max_evals + 1, **BOXED)
    points = np.array([x for x, _ in hill.seen])
    assert len(points) == result.nfev <= 2 * entry.max_evals + 1
    assert {top for _, top in hill.seen} == {4.0}
    assert (points >= BOXED["lower"]).all() and (points <= BOXED["upper"]).all()
    np.testing.assert_array_equal(points[:, 4], np.round(points[:, 4]))
    np.testing.assert_array_equal(points[-1], result.x)
    assert result.x[3] == 2.0 and result.x[4] == 3.0
    assert result.x[0] > 0.8
    np.testing.assert_allclose(result.x[1:3] / SCALE[1:3], 2.0, atol=0.5)
    assert result.fun == pytest.approx(hill(result.x, 4.0))


def test_ask_and_tell_gives_each_measurement_its_own_seed(name):
    run, seeds, told = jspsa.AskTell([3.0], METHODS[name].method, key=2, max_evals=METHODS[name].max_evals), [], 0
    while not run.done:
        points = run.ask()
        seeds += list(run.seeds)
        told += len(points)
        run.tell((points[:, 0] - 1) ** 2)
    assert run.result().nfev == told == len(set(seeds))
    assert abs(run.result().x[0] - 1) < 0.6


def one_update(name, params, loss, **extras):
    method = METHODS[name].method
    return method.update(None, method.init(params), params, value_fn=loss, key=KEY, **extras)


def test_half_precision_is_kept(name):
    params = {"a": jnp.ones(2, jnp.float16), "b": jnp.ones(3, jnp.bfloat16)}

    def loss(x):
        assert jax.tree.map(lambda leaf: leaf.dtype, x) == {"a": jnp.float16, "b": jnp.bfloat16}
        return jnp.sum(x["a"])

    updates, _ = jax.eval_shape(lambda x: one_update(name, x, loss, lower=0.0), params)
    assert jax.tree.map(lambda leaf: leaf.dtype, updates) == {"a": jnp.float16, "b": jnp.bfloat16}


def test_a_million_parameters_run_in_linear_memory_or_are_refused(name):
    trace = functools.partial(
        jax.make_jaxpr(lambda x: one_update(name, x, jnp.sum)), jax.ShapeDtypeStruct((10**6,), "f4")
    )
    if METHODS[name].linear_memory:
        assert widest_value(trace().jaxpr, [True]) <= 100 * 10**6
    else:
        with pytest.raises(ValueError, match="limit"):
            trace()


def test_lowers_for_accelerators_with_no_host_callback(name):
    update = jax.jit(lambda x: one_update(name, x, lambda x, key: jnp.sum(x**2) + jax.random.normal(key))[0])
    text = jax.export.export(update, platforms=["cuda", "tpu"])(jnp.zeros(3)).mlir_module()
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv)", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


def test_a_loss_of_differences_runs_or_is_refused(name):
    duel = jspsa.difference(lambda x, y: jnp.sum(x) - jnp.sum(y))
    update = functools.partial(jax.eval_shape, lambda x: one_update(name, x, duel)[0], jnp.zeros(3))
    if METHODS[name].takes_differences:
        assert update().shape == (3,)
    else:
        with pytest.raises(TypeError, match="difference"):
            update()


def test_bad_calls_name_the_argument(name):
    method, x = METHODS[name].method, jnp.zeros(3)
    state = jax.eval_shape(method.init, x)
    for missing in ("params", "value_fn", "key"):
        given = {k: v for k, v in {"params": x, "value_fn": jnp.sum, "key": KEY}.items() if k != missing}
        with pytest.raises((TypeError, ValueError), match=f"`{missing}`"):
            jax.eval_shape(lambda state, given=given: method.update(None, state, **given), state)
    with pytest.raises(ValueError, match="scalar"):
        jspsa.minimize(lambda x: x, x, method, key=0, steps=5)
    with pytest.raises(ValueError, match=r"too small for a single step: the first costs \d+"):
        run_study(name, max_evals=1)
