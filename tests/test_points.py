"""`record="points"`, and results as tables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jspsa

SPSA = jspsa.spsa(a=0.3, c=0.5, A=10)
START = {"value": 2.0, "w": np.array([0.0, 3.0])}


def gated_step(state, params, measure, key):
    """Replicates differ in how often they make the first batch."""
    points = jax.tree.map(lambda leaf: jnp.stack([leaf + 0.5, leaf - 0.5]), params)
    measure(points, when=jax.random.bernoulli(key, jnp.float32(0.5)))
    plus, minus = measure(points)
    return jax.tree.map(lambda leaf: jnp.full_like(leaf, 0.05) * (minus - plus), params), state


GATED = jspsa.extend.method(lambda params: (), gated_step)


class Simulator:
    def __init__(self):
        self.calls = []

    def __call__(self, x, seed):
        value = np.nan if seed % 7 == 0 else -np.sum((x["w"] - 1) ** 2) - x["value"] ** 2
        self.calls.append([x["value"], *x["w"], value, seed])
        return value


def loss(x, key):
    return jnp.sum((x["w"] - 1) ** 2) + x["value"] ** 2 + jax.random.normal(key)


def test_the_table_is_the_simulators_own_log_through_a_crash_and_a_larger_budget(tmp_path):
    simulator, crashes = Simulator(), [7]

    def fragile(x, seed):
        if len(simulator.calls) in crashes:
            raise OSError(crashes.pop())
        return simulator(x, seed)

    def run(max_evals):
        options = {"maximize": True, "record": ("points", "fun"), "every": 2, "final_evals": 3}
        return jspsa.minimize(
            jspsa.blackbox(fragile), START, SPSA, key=0, max_evals=max_evals, checkpoint=tmp_path / "run", **options
        )

    with pytest.raises(OSError) as caught:
        run(20)
    assert len(caught.value.partial_result.to_pandas()) == 7
    run(20)
    result = run(41)
    table = result.to_pandas()
    assert list(table) == ["x.value", "w[0]", "w[1]", "value", "seed", "nit"]
    np.testing.assert_array_equal(table.drop(columns="nit"), simulator.calls)
    assert len(table) == result.nfev <= 41 and table["value"].isna().sum() == result.failures > 0
    assert table["nit"].is_monotonic_increasing and table["nit"].iloc[-1] == result.nit
    result.save(tmp_path / "result")
    assert jspsa.Result.load(tmp_path / "result").to_pandas().equals(table)


def test_a_compiled_study_records_what_a_black_box_is_asked(tmp_path):
    options = {"key": 0, "replicates": 3, "record": "points", "max_evals": 40}
    jspsa.study(loss, START, GATED, checkpoint=tmp_path / "run", **options | {"max_evals": 18})
    compiled = jspsa.study(loss, START, GATED, checkpoint=tmp_path / "run", **options)
    hosted = jspsa.study(jspsa.blackbox(jax.jit(loss)), jax.tree.map(np.float32, START), GATED, **options)
    assert len(np.unique(compiled.nit)) > 1
    np.testing.assert_array_equal(np.sum(compiled.points["nit"] >= 0, axis=1), compiled.nfev)
    np.testing.assert_allclose(compiled[1].to_pandas(), hosted[1].to_pandas(), atol=0.02, rtol=1e-3)
    replicates = compiled.to_pandas()
    assert replicates["w[1]"].tolist() == compiled.x["w"][:, 1].tolist()
    assert replicates["status"].tolist() == ["BUDGET"] * 3


def test_points_under_jit_and_of_differences():
    duel = jspsa.difference(lambda x, y: x**2 - y**2)
    run = lambda x0: jspsa.minimize(duel, x0, SPSA, key=0, steps=5, record=("points", "x"), every=2)
    result = jax.jit(run)(3.0)
    table = result.to_pandas()
    np.testing.assert_allclose(table["value"], table["x"] ** 2 - table["y.x"] ** 2, rtol=1e-5)
    assert table["nit"].tolist() == [0, 1, 2, 3, 4] and result.history["nit"].tolist() == [2, 4]


def test_a_run_that_kept_no_points_says_how_to():
    with pytest.raises(ValueError, match='record="points"'):
        jspsa.minimize(jnp.square, 1.0, SPSA, key=0, steps=1).to_pandas()
