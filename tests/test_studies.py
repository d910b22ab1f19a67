"""Summaries, comparisons, sweeps and their figures."""

import dataclasses
import functools
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jspsa

SPHERE = jspsa.problems.sphere(2, noise=1.0)
METHODS = {
    "one": jspsa.spsa(a=0.1, c=1.0),
    "four": jspsa.spsa(a=0.3, c=0.5, estimator=jspsa.estimators.simultaneous(samples=4)),
}
SHARED = {"key": 3, "replicates": 32, "max_evals": 81, "record": {"loss": SPHERE.mean, "x": "x"}, "every": 2}
GRID = {"a": [0.0, 0.1, 1e6], "c": [0.25, 1.0]}


@functools.cache
def comparison():
    return jspsa.compare(SPHERE.loss, SPHERE.start, METHODS, score=SPHERE.mean, target=1.0, **SHARED)


@functools.cache
def reduced():
    reduce = functools.partial(jspsa.summarize, target=1.0)
    return jspsa.study(SPHERE.loss, SPHERE.start, METHODS["one"], reduce=reduce, **SHARED)


@functools.cache
def swept():
    traces = []

    def factory(a, c):
        traces.extend([a] * isinstance(a, jax.core.Tracer))
        return jspsa.spsa(a, c)

    return jspsa.sweep(SPHERE.loss, SPHERE.start, factory, GRID, score=SPHERE.mean, **SHARED), len(traces)


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize("summarize", [jspsa.summarize, jax.jit(jspsa.summarize, static_argnames="quantiles")])
def test_statistics_match_scipy_and_leave_out_nan(summarize):
    values = np.random.default_rng(0).exponential(size=(30, 2))
    values[4, 1] = np.nan
    summary = summarize(values, target=0.5, quantiles=(0.1, 1.0))
    for i, column in enumerate(values.T):
        known = column[~np.isnan(column)]
        mean = stats.ttest_1samp(known, 0).confidence_interval(0.9)
        success = stats.binomtest(int(np.sum(known <= 0.5)), 30).proportion_ci(0.9, method="wilson")
        np.testing.assert_allclose(np.array(summary.mean_interval(0.9))[:, i], mean, rtol=1e-5)
        np.testing.assert_allclose(np.array(summary.success_interval(0.9))[:, i], success, rtol=1e-5)
        found = [summary.quantiles[level][i] for level in (0.1, 0.5, 1.0)]
        np.testing.assert_allclose(found, np.quantile(known, [0.1, 0.5, 1.0]), rtol=1e-5)
    assert summary.to_dict()["missing"].tolist() == [0, 1]


def test_the_spread_is_in_proportion_to_values_of_any_size():
    sizes = np.float32([1e-25, 1e25])
    np.testing.assert_allclose(jax.jit(jspsa.summarize)(np.outer([1, 2, 3], sizes)).std, sizes, rtol=1e-5)


def test_odd_values_are_summarized_without_warnings():
    diverged = jspsa.summarize([1.0, 2.0, 3.0, np.inf, np.inf])
    assert (diverged.median, diverged.quantiles[0.95], diverged.mean) == (3.0, np.inf, np.inf)
    assert "nan" in repr(jspsa.summarize([np.nan, np.nan]))
    assert np.isnan(jspsa.summarize([1.0]).mean_interval()).all()
    assert jspsa.summarize([True, False, False, False]).success_rate == 0.25
    assert jspsa.summarize([1, 2, 3, 4], target=2, maximize=True).success_rate == 0.75
    assert "990 more rows" in repr(jspsa.summarize(np.ones((3, 1000))))


def test_a_reduced_history_gives_the_same_summary():
    whole = jspsa.summarize(comparison().results["one"], "loss", target=1.0).to_dict()
    small = jspsa.summarize(reduced(), "loss").to_dict()
    assert list(whole) == list(small)
    assert whole["nfev"].tolist() == list(range(4, 81, 4))
    for name in whole:
        np.testing.assert_allclose(small[name], whole[name], rtol=1e-4, err_msg=name)
    assert jspsa.summarize(reduced(), "x").to_dict()["entry"].tolist() == [0, 1] * 20
    with pytest.raises(ValueError, match="reduce="):
        jspsa.summarize(reduced(), "loss", target=2.0)


def test_a_comparison_is_separate_studies_at_one_budget():
    frame = comparison().to_pandas().set_index("method")
    assert frame["nfev"].tolist() == [81, 81] and frame["nit"].tolist() == [40, 10]
    for name, method in METHODS.items():
        losses = np.sum((np.asarray(jspsa.study(SPHERE.loss, SPHERE.start, method, **SHARED).x) - 1) ** 2, axis=1)
        row = frame.loc[name, ["mean", "median", "success"]].tolist()
        np.testing.assert_allclose(row, [losses.mean(), np.median(losses), np.mean(losses <= 1)], rtol=1e-5)
    assert [line.split()[0] for line in repr(comparison()).splitlines()] == ["method", "one", "four"]


def test_a_sweep_is_traced_once_and_equals_separate_studies():
    sweep, traces = swept()
    assert traces == 1
    np.testing.assert_allclose(sweep.results[0.1, 1.0].x, comparison().results["one"].x, atol=1e-4)
    np.testing.assert_allclose(sweep.scores[1, 1], comparison().scores["one"], atol=1e-4)
    np.testing.assert_array_equal(sweep.scores[0, 0], sweep.scores[0, 1])  # a=0 stays at the shared starts
    table = sweep.to_dict()
    assert table["a"].tolist() == [0, 0, 0.1, 0.1, 1e6, 1e6]
    assert table["failed"].tolist() == [0, 0, 0, 0, 32, 32]
    assert sweep.best == {"a": 0.1, "c": GRID["c"][np.median(sweep.scores[1], axis=1).argmin()]}


def test_a_sweep_of_a_black_box_that_is_maximized():
    hill = jspsa.blackbox(lambda x: -((x[0] - 1) ** 2) if x[0] < 10 else np.nan)
    factory = functools.partial(jspsa.spsa, c=0.1)
    sweep = jspsa.sweep(hill, [0.0], factory, {"a": [50.0, 0.5]}, key=0, replicates=2, steps=3, maximize=True)
    np.testing.assert_allclose(sweep.summary.median, [-np.inf, 0.0], atol=1e-6)
    assert sweep.best == {"a": 0.5}


@pytest.mark.parametrize("wrap", [lambda loss: loss, jspsa.blackbox])
def test_a_sweep_gives_the_loss_the_names_that_the_method_does_not_take(wrap):
    loss, factory = wrap(lambda x, goal, a, floor=0: (x - goal) ** 2 + a * floor), lambda a: jspsa.spsa(a, 1, alpha=0)
    options = {"key": 0, "replicates": 2, "steps": 1, "extras": {"a": 3.0}, "score": lambda x, goal: abs(x - goal)}
    sweep = jspsa.sweep(loss, 0.0, factory, {"goal": [4, 8], "a": [0.25, 0.5], "floor": [0.5]}, **options)
    np.testing.assert_allclose(sweep.summary.median[..., 0], [[2, 0], [4, 0]], atol=1e-5)
    np.testing.assert_allclose(sweep.results[8, 0.5, 0.5].fun, 1.5)
    with pytest.raises(TypeError, match="Did you mean `goal`"):
        jspsa.sweep(loss, 0.0, factory, {"gaol": [4], "a": [0.5]}, **options)
    with pytest.raises(ValueError, match="both hold `a`"):
        jspsa.sweep(loss, 0.0, lambda: factory(1), {"a": [0.5]}, **options)


def test_a_table_counts_the_diagnoses():
    assert swept()[0].to_dict()["never_moved"].tolist() == [32, 32, 0, 0, 0, 0]
    assert "never_moved" in repr(swept()[0]) and "never_moved" not in repr(comparison())
    assert comparison().to_dict()["never_moved"].tolist() == [0, 0]


def test_a_comparison_is_saved_whole(tmp_path):
    saved = dataclasses.replace(comparison(), results=comparison().results | {"one": reduced()})
    saved.save(tmp_path / "both")
    loaded = jspsa.Comparison.load(tmp_path / "both")
    assert loaded.to_pandas().equals(saved.to_pandas()) and list(loaded.scores) == ["one", "four"]
    chex.assert_trees_all_equal((loaded.scores, loaded.results["four"]), (saved.scores, saved.results["four"]))
    assert repr(jspsa.summarize(loaded.results["one"], "loss")) == repr(jspsa.summarize(reduced(), "loss"))
    with pytest.raises(ValueError, match="holds a comparison, not a result"):
        jspsa.Result.load(tmp_path / "both")


def test_a_comparison_of_format_3_loads():
    """It is of one step from 0 on (x - 1)², with a gain of a quarter and of none."""
    loaded = jspsa.Comparison.load(Path(__file__).parent / "stored" / "v3-comparison.jspsa")
    assert loaded.summary.median.tolist() == [0.25, 1] and loaded.to_dict()["never_moved"].tolist() == [0, 2]
    assert loaded.results["quarter"].history["score"].tolist() == [[1, 0.25]] * 2


def test_bad_arguments_are_named():
    compare = functools.partial(jspsa.compare, SPHERE.loss, SPHERE.start, key=0, replicates=4)
    sweep = functools.partial(jspsa.sweep, SPHERE.loss, SPHERE.start, key=0, replicates=4, steps=5)
    result = comparison().results["one"]
    for words, call in [
        ("`methods`", lambda: compare(list(METHODS.values()), max_evals=9)),
        (r"`methods\['bare'\]`", lambda: compare({"bare": jspsa.spsa}, max_evals=9)),
        ("`max_evals`", lambda: compare(METHODS)),
        ("`score`", lambda: jspsa.compare(SPHERE.loss, SPHERE.start, METHODS, score=jnp.abs, **SHARED)),
        ("`checkpoint`", lambda: compare(METHODS, max_evals=9, checkpoint="run.npz")),
        ("`factory`", lambda: sweep(METHODS["one"], GRID)),
        ("`c`", lambda: sweep(jspsa.spsa, {"a": [0.1], "c": [1.0, 0.0]})),
        (r"`grid\['a'\]`", lambda: sweep(jspsa.spsa, {"a": 0.1, "c": [1.0]})),
        ("`quantiles`", lambda: jspsa.summarize([1.0], quantiles=[95])),
        ("`confidence`", lambda: jspsa.summarize([1.0]).mean_interval(95)),
        ("`target`", lambda: jspsa.summarize([1.0]).success_rate),
        ("`record`", lambda: jspsa.summarize(result, "fun")),
        ("`study`", lambda: jspsa.summarize(result[0])),
        ("`name`", lambda: jspsa.plot.convergence(result)),
        ("one number for each row", lambda: jspsa.plot.convergence(result, "x")),
        ("not reduced", lambda: jspsa.plot.paths(reduced(), SPHERE.mean)),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            call()


def test_missing_packages_are_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="to_dict"):
        comparison().to_pandas()
    with pytest.raises(ImportError, match="`plot` extra"):
        jspsa.plot.histogram(comparison())


def test_convergence_draws_the_median_in_its_band(ax):
    whole = comparison().results["one"]
    assert jspsa.plot.convergence({"whole": whole, "reduced": reduced(), "run": whole[5]}, "loss", ax=ax) is ax
    low, median, high = np.quantile(np.asarray(whole.history["loss"]), [0.05, 0.5, 0.95], axis=0)
    for line, band in zip(ax.lines[:2], ax.collections, strict=True):
        np.testing.assert_allclose(line.get_xydata(), np.c_[np.arange(4, 81, 4), median], rtol=1e-4)
        heights = band.get_paths()[0].vertices[:, 1]
        np.testing.assert_allclose([heights.min(), heights.max()], [low.min(), high.max()], rtol=1e-4)
    np.testing.assert_array_equal(ax.lines[2].get_ydata(), whole.history["loss"][5])


def test_convergence_draws_success_against_steps(ax):
    jspsa.plot.convergence(comparison(), "loss", against="nit", statistic="success", target=1.0, ax=ax)
    ends = [[40, np.mean(comparison().scores["one"] <= 1)], [10, np.mean(comparison().scores["four"] <= 1)]]
    assert [line.get_xydata()[-1].tolist() for line in ax.lines] == ends


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_a_legend_covers_no_axis_and_stays_in_the_figure(layout):
    figure = Figure((9, 3), layout=layout)
    left, right = figure.subplots(1, 2)
    jspsa.plot.convergence(comparison(), "loss", ax=left)
    jspsa.plot.histogram(comparison(), ax=right)
    figure.draw_without_rendering()
    for box in (ax.get_legend().get_window_extent() for ax in (left, right)):
        assert not box.overlaps(left.bbox) and not box.overlaps(right.bbox) and box.x1 <= figure.bbox.x1


def test_paths_are_the_recorded_points(ax):
    result = comparison().results["one"]
    jspsa.plot.paths(result, SPHERE.mean, count=3, ax=ax)
    np.testing.assert_array_equal([line.get_xydata() for line in ax.lines], result.history["x"][:3])


def test_a_histogram_says_what_it_leaves_out(ax):
    jspsa.plot.histogram({"a": [1.0, 2.0, 100.0, np.inf, 0.0]}, bins=2, log=True, ax=ax)
    assert ax.patches[0].get_data().values.tolist() == [2, 1]
    assert ax.get_legend().texts[0].get_text() == "a (2 not shown)"


def test_a_heat_map_has_the_first_gain_on_its_rows(ax):
    jspsa.plot.heatmap(swept()[0], ax=ax)
    np.testing.assert_allclose(ax.images[0].get_array()[:2], np.median(swept()[0].scores[:2], axis=-1))
    assert (ax.get_ylabel(), ax.get_xlabel()) == ("a", "c")
