"""`surrogate`. It is slow to compile, so the cases of a loss differ only by their extras."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from matplotlib.figure import Figure

import jspsa
from jspsa._core.space import Space, make_box
from jspsa._methods.surrogate.chart import Chart
from jspsa._methods.surrogate.process import Process

RUNS, BEST = 25, np.array([0.6, -0.4])
USUAL = {"height": 1.0, "noise": 0.1, "well": 0.0, "edge": 9.0, "spikes": 0.0, "decades": False}


def mean(x, height=1.0, well=0.0):
    a, b = x[..., 0] - BEST[0], x[..., 1] - BEST[1]
    return height * (jnp.expm1(a + b) - a - b + (a - b) ** 2) - well * jnp.exp(-jnp.sum((x - 1.5) ** 2, -1) / 0.8)


def loss(x, key, height, noise, well, edge, spikes, decades):
    (error, luck), x = jax.random.normal(key, (2,)), jnp.where(decades, jnp.log(x), x)
    return jnp.where(x[0] > edge, jnp.nan, mean(x, height, well) + noise * error + spikes * (luck > 1.65))


def study(start=(-1.0, 1.0), bound=2.0, lower=None, **changes):
    box = {"lower": np.float32(lower or -bound), "upper": np.float32(bound)}
    method = jspsa.surrogate(60, workers=6)
    return jspsa.study(loss, np.array(start), method, key=0, replicates=RUNS, extras=USUAL | changes, **box)


def test_the_written_derivatives_are_those_of_the_kernel():
    rng = np.random.default_rng(0)
    metric, rows, x, weights = (rng.normal(size=shape) for shape in [(3, 3), (7, 3), 3, 7])
    sizes, whitener = rng.uniform(0.5, 2, 6), rng.normal(size=(7, 7)) / 50

    def kernel(x, y):
        u, v = x @ metric, y @ metric
        r = jnp.sqrt(5 * jnp.sum((u - v) ** 2))
        parts = u @ u * (v @ v) + u @ v + 1, (1 + u @ v) ** 2, jnp.exp(-(r**2) / 10), (1 + r + r**2 / 3) * jnp.exp(-r)
        return sizes[:4] @ jnp.stack(parts)

    @jax.jit
    def both():
        tangent = lambda x, y: jnp.append(kernel(x, y), jax.grad(kernel)(x, y))
        level = lambda x: jax.vmap(kernel, (None, 0))(x, rows) @ weights
        prior = jnp.column_stack([tangent(x, x + 1e-6), jax.jacfwd(tangent, 1)(x, x + 1e-6)])
        white = jax.vmap(tangent, (None, 0), 1)(x, rows) @ whitener
        process = Process(metric, sizes, 1, 0, 1, rows @ metric, whitener, weights, None, 0)
        wanted = jax.grad(level)(x), jax.hessian(level)(x), prior - white @ white.T, white
        return process.around(jnp.asarray(x), np.ones(7, bool)), wanted

    with jax.enable_x64(True):
        for found, wanted in zip(*both(), strict=True):
            np.testing.assert_allclose(found, wanted, atol=1e-4)  # `prior` is taken a millionth apart


@pytest.mark.parametrize("changes", [{}, {"bound": np.inf}, {"spikes": 30.0}], ids=["boxed", "no bounds", "outliers"])
def test_it_gets_well_below_the_noise_and_knows_how_well(changes):
    result = study(**changes)
    assert np.median(mean(result.x)) < USUAL["noise"] / 10
    low, high = result.x_interval()
    assert np.mean((low <= BEST) & (high >= BEST)) >= 0.88
    assert np.median(high - low) < 20 * np.median(np.abs(np.asarray(result.x) - BEST))
    assert not np.any(result.diagnosis) or "spikes" in changes


def test_it_learns_that_a_positive_parameter_acts_by_its_logarithm():
    result = study(start=(20.0, 9.0), lower=0.01, bound=50.0, decades=True)
    assert np.median(mean(np.log(result.x))) < USUAL["noise"] / 5
    low, high = result.x_interval()
    assert np.mean((low <= np.exp(BEST)) & (high >= np.exp(BEST))) >= 0.88


def test_a_chart_at_its_full_bend_is_the_logarithm_and_runs_straight_on_beyond_the_bounds():
    like, x = jnp.ones(2), np.array([[0.01, 0.5], [3.0, -1.0], [10.0, 2.0], [12.0, 4.0]], np.float32)
    chart = Chart.around(like, like, 1.0, Space(make_box([0.01, -2], [10, 2], like)), like)
    chart = chart._replace(bends=2 * chart.bends)
    wanted = np.append(np.log(x[:3, 0]), np.log(10) + 0.2) / np.log(1000), (x[:, 1] - 1) / 4
    np.testing.assert_allclose(chart.local(x), np.column_stack(wanted), atol=1e-3)
    np.testing.assert_allclose(chart.outer(chart.local(x)), x, rtol=1e-4)


def test_the_units_of_the_loss_do_not_matter():
    for unit in (1e-12, 1e12):
        assert np.median(mean(study(height=unit, noise=0.1 * unit).x)) < USUAL["noise"] / 10


def test_it_finds_a_deeper_valley_than_the_one_it_starts_in():
    assert np.mean(mean(study(start=BEST, height=0.1, well=3.0).x, 0.1, 3.0) < -1) > 0.9


def test_it_stays_out_of_a_region_where_measurements_fail():
    result = study(edge=0.3)
    edge = np.column_stack([np.full(401, 0.3), np.linspace(-2, 2, 401)])
    assert np.mean(result.x[:, 0] <= 0.3) > 0.9
    assert np.median(mean(result.x)) < mean(edge).min() + USUAL["noise"]


def test_it_claims_no_gain_from_noise_and_does_not_spoil_a_start_that_is_best():
    assert np.mean(np.asarray(study(height=0.0).diagnosis) != 0) > 0.9
    assert "cannot place" in (message := study(height=0.0, noise=0.0).message) and "prior" not in message
    assert np.mean(mean(study(start=BEST).x) > USUAL["noise"] / 2) < 0.05


def test_a_constraint_and_a_projection_hold_together():
    def shares(x, key, limit):
        errors = 0.03 * jax.random.normal(key, (2,))
        return jnp.sum((x - jnp.array([0.8, 0.2, 0.0])) ** 2) + errors[0], {"first": x[0] - limit + errors[1]}

    options = {"key": 0, "replicates": RUNS, "projection": optax.projections.projection_simplex}
    run = lambda limit: jspsa.study(
        jspsa.constrained(shares), np.ones(3) / 3, jspsa.surrogate(60, workers=6), extras={"limit": limit}, **options
    )
    result = run(0.5)
    np.testing.assert_allclose(result.x.sum(1), 1, atol=1e-5)
    assert np.mean(result.x[:, 0] <= 0.5) >= 0.9
    np.testing.assert_allclose(np.median(result.x, 0), [0.5, 0.35, 0.15], atol=0.03)  # by Lagrange's multipliers
    none = run(-0.2)
    assert not np.any(none.feasible) and np.median(none.x[:, 0]) < 0.05


def profit(x, seed=None):
    """At most 5. What a seed adds is 300 times a measurement's own noise."""
    luck = 0 if seed is None else 3 * np.random.default_rng(seed).normal() + 0.01 * np.sin(1e5 * x["rate"] + seed)
    return 5 - np.log(x["rate"] / 0.02) ** 2 / 4 - (x["staff"] - 7) ** 2 / 10 + luck


@pytest.fixture(scope="module")
def resumed(tmp_path_factory):
    options = {"lower": {"rate": 1e-4, "staff": 1}, "upper": {"rate": 1, "staff": 20}, "maximize": True, "key": 0}
    options |= {"log": {"rate": True}, "integer": {"staff": True}, "checkpoint": tmp_path_factory.mktemp("run") / "a"}
    methods = jspsa.surrogate(24, workers=4, paired=True), jspsa.surrogate(80, workers=6, paired=True)
    return [jspsa.minimize(jspsa.blackbox(profit), {"rate": 0.3, "staff": 15}, one, **options) for one in methods]


def test_a_paired_run_goes_on_with_a_larger_budget_and_more_workers(resumed):
    first, result = resumed
    np.testing.assert_array_equal(result.points["value"][:20], first.points["value"][:20])
    assert result.nfev <= 80 and len(set(result.points["seed"].tolist())) < 50
    assert result.x["staff"] == 7 and profit(result.x) > 4.99


def test_the_slices_are_the_loss_in_the_users_units_and_sign(resumed):
    figure, result = Figure(), resumed[1]
    first = jspsa.plot.slices(result, ax=figure.subplots())
    assert first is figure.axes[0]
    assert [(ax.get_xlabel(), ax.get_xscale()) for ax in figure.axes] == [("rate", "log"), ("staff", "linear")]
    for ax in figure.axes:
        along, drawn = ax.lines[0].get_data()
        truth = profit(result.x | {ax.get_xlabel(): along})
        np.testing.assert_allclose(drawn - drawn.max(), truth - truth.max(), atol=0.1, rtol=0.1)
        np.testing.assert_array_equal(ax.collections[1].get_offsets()[:, 1], result.points["value"])
    assert np.all((result.slices["low"] < result.slices["mean"]) & (result.slices["mean"] < result.slices["high"]))
    with pytest.raises(ValueError, match="`names` has 'stuff'"):
        jspsa.plot.slices(result, "stuff")
    with pytest.raises(ValueError, match="pick a replicate"):
        jspsa.plot.slices(study())
    with pytest.raises(ValueError, match="no model"):
        jspsa.plot.slices(study(height=0.0, noise=0.0)[0])


def test_too_many_constraints_are_refused_with_the_remedy():
    with pytest.raises(ValueError, match="limit of 31 constraints. Return the largest"):
        jspsa.minimize(jspsa.constrained(lambda x: (x, jnp.full(32, x))), 0.0, key=0, max_evals=20)
