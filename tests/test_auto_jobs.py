"""`auto` on the kinds of job that people bring: bounded, periodic, paired, parallel, or known only by comparisons."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jspsa
from jspsa._methods.auto.plan import Batch

INF = np.full(3, np.inf)
TRAPS = {
    "bowl": lambda x: jnp.sum((x - 0.2) ** 2),
    "well": lambda x: 1 - jnp.exp(-jnp.sum((x - 90) ** 2) / 600),
    "sizes": lambda x: jnp.sum((x / jnp.array([0.02, 200, 2]) - 1) ** 2),
    "angles": lambda x: 3 - jnp.sum(jnp.cos(x) * jnp.cos(jnp.roll(x, 1))),
    "idle": lambda x: (x[0] - 1) ** 2,
    "plateau": lambda x: jnp.minimum(jnp.sum((x[:2] - 6) ** 2), 16),
    "valleys": lambda x: jnp.minimum(jnp.sum((x - 20) ** 2), 1 + jnp.sum((x - 26) ** 2) / 10),
    "wall": lambda x: jnp.where(x[0] < 0, jnp.inf, jnp.sum((x - 1) ** 2)),
}


def trap(x, key, which, noise, factor):
    return factor * (jnp.stack([gap(x) for gap in TRAPS.values()])[which] + noise * jax.random.normal(key))


def solve(name, start, noise, lower=-INF, upper=INF, factor=1.0):
    """The result of 40 runs, and the share of the first gap that each leaves. All share one compilation."""
    start, extras = np.ones(3) * start, {"which": list(TRAPS).index(name), "noise": noise, "factor": factor}
    result = jspsa.study(trap, start, key=0, replicates=40, max_evals=2000, extras=extras, lower=lower, upper=upper)
    return result, np.asarray(jax.vmap(TRAPS[name])(result.x) / TRAPS[name](start))


@pytest.mark.parametrize("upper", [INF, np.full(3, 10.0)])
def test_an_optimum_near_a_bound_is_not_drawn_onto_it(upper):
    result, _ = solve("bowl", 5, 0.1, np.zeros(3), upper)
    np.testing.assert_allclose(np.median(result.x, axis=0), 0.2, atol=0.02)
    assert not np.any(result.at_bound)


def test_a_bound_that_holds_the_answer_back_is_named():
    result, _ = solve("bowl", 5, 0.1, np.array([1.0, -9, -9]))
    assert np.mean(np.all(result.at_bound == np.array([[-1, 0, 0]]), axis=1)) >= 0.9
    assert "lower bound" in result[0].message


def test_bounds_that_stand_for_infinity_are_none():
    far = np.full(3, 1e30)
    np.testing.assert_array_equal(solve("bowl", 5, 0.1, -far, far)[0].x, solve("bowl", 5, 0.1)[0].x)


@pytest.mark.parametrize("factor", [1e-18, 1e20])
def test_a_loss_of_any_size_is_solved_and_judged(factor):
    result, shares = solve("bowl", 5, 0.1, factor=factor)
    assert shares.max() < 1e-3
    assert not np.any(result.diagnosis)


def test_probes_do_not_outgrow_a_shallow_well():
    result, shares = solve("well", 80, 0.7)
    assert np.median(shares) < 0.3
    assert np.mean(shares > 1) <= 0.05
    assert "paired=True" in result[0].message


def test_the_start_tells_the_sizes():
    assert solve("sizes", [0.01, 100, 1], 0.01)[1].max() < 1e-3


def test_angles_and_idle_parameters_stay_near_the_start():
    for name, start, noise in [("angles", [1.0, -2.0, 2.5], 0.5), ("idle", 0, 0.1)]:
        result, shares = solve(name, start, noise)
        assert np.median(shares) < 0.02
        assert np.abs(result.x).max() < 4 * np.pi


def test_it_leaves_a_start_beside_an_infinite_loss():
    assert solve("wall", 0, 0.0)[1].max() < 1e-6


def test_it_leaves_a_plateau():
    assert np.mean(solve("plateau", 0, 0.0)[1] < 1e-3) >= 0.75


def test_the_first_probes_do_not_blur_a_narrow_valley_into_its_broad_neighbour():
    result, _ = solve("valleys", [21.5, 18, 22], 0.0)
    assert np.mean(result.fun < 0.5) >= 0.8


def test_a_start_that_nothing_is_shown_to_beat_is_kept():
    result, _ = solve("bowl", 0.2, 1.0)
    assert np.mean(result.diagnosis == jspsa.Diagnosis.NEVER_MOVED) >= 0.9
    assert "`a`" not in result[0].message


def test_pairing_cancels_the_noise_and_averages_over_keys():
    def newsvendor(x, key):
        demand, weather = jax.random.split(key)
        return jnp.sum(jnp.abs(x - 10 - jax.random.normal(demand, (2,)))) + 100 * jax.random.normal(weather)

    result = jspsa.study(newsvendor, [3.0, 3.0], jspsa.auto(2000, paired=True), key=0, replicates=40)
    assert np.sqrt(np.mean((result.x - 10) ** 2)) < 0.25  # the optimum of one key is 1 away
    assert np.mean(result.diagnosis != 0) <= 0.1


def test_workers_are_kept_busy():
    run, sizes = jspsa.AskTell(np.zeros(4), jspsa.auto(960, workers=24), key=0), []
    while not run.done:
        sizes.append(len(points := run.ask()))
        run.tell(np.sum((points - 1) ** 2, axis=1))
    assert set(sizes) == {24}
    assert sum(sizes) == 960
    assert run.result().fun < 1e-3


def test_a_run_that_is_resumed_with_other_workers_spends_its_budget_and_ends_as_well(tmp_path):
    def finish(workers, most):
        run = jspsa.AskTell(np.zeros(4), jspsa.auto(1000, workers=workers), key=0, checkpoint=tmp_path / "run")
        for _ in range(most):
            if not run.done:
                run.tell(np.sum((run.ask() - 1) ** 2, axis=1))
        return run.result()

    assert finish(None, 32).fun_evals == 0
    result = finish(24, 1000)  # by its count of steps, the schedule would be all but over
    assert result.nfev == 1000
    assert result.fun < 1e-4


def test_the_budget_that_is_advised_is_enough():
    def start(max_evals):
        return jspsa.AskTell(np.zeros(2), jspsa.auto(max_evals, workers=64), key=0)

    with pytest.raises(ValueError, match="Give at least") as refusal:
        start(20)
    assert len(start(int(re.findall(r"at least (\d+)", str(refusal.value))[0])).ask()) == 64


def test_absurdly_many_workers_are_refused_before_anything_is_allocated():
    with pytest.raises(ValueError, match="Lower `workers`"):
        jspsa.minimize(lambda x: jnp.sum(x**2), np.zeros(1000), jspsa.auto(20, workers=10**9), key=0)


@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize("is_difference", [False, True])
def test_every_batch_is_a_multiple_of_the_workers_and_holds_a_pair(paired, is_difference):
    for workers in range(1, 200):
        batch = Batch.of(5, workers, paired, is_difference)
        assert batch.cost % workers == 0
        assert batch.cost <= max(2 * workers, 14)
        assert batch.comparisons >= (3 if is_difference else 2 if paired else 1)  # a check, a pair and its anchor


def test_whole_numbers_of_very_different_ranges_are_tuned_from_wins_and_losses():
    upper, best = np.array([10.0, 300.0, 9000.0]), np.array([6.0, 100.0, 5000.0])

    def weakness(x):
        return jnp.sum(((x - best) / upper) ** 2)

    def games(x, y, key, stakes):
        return jnp.sum(jnp.sign(jax.nn.sigmoid(stakes * (weakness(x) - weakness(y))) - jax.random.uniform(key, (8,))))

    start, options = np.array([3.0, 180.0, 2500.0]), {"lower": 0.0, "upper": upper, "integer": True, "replicates": 20}
    duel, method = jspsa.difference(games), jspsa.auto(2000, workers=16)
    for stakes, median in [(2.0, 0.05), (0.4, 0.1)]:  # in the second, the whole gap is a tenth of a match's noise
        result = jspsa.study(duel, start, method, key=0, extras={"stakes": stakes}, **options)
        shares = jax.vmap(weakness)(result.x) / weakness(start)
        assert np.median(shares) < median and np.mean(shares > 0.3) <= 0.1
        np.testing.assert_array_equal(result.x, np.round(result.x))


def test_a_new_budget_compiles_nothing(compilations):
    def loss(x):
        return jnp.sum((x - 1) ** 2)

    jspsa.minimize(loss, np.zeros(2), key=0, max_evals=400)
    compilations.clear()
    assert int(jspsa.minimize(loss, np.zeros(2), key=0, max_evals=700).nfev) == 700
    assert not compilations


@pytest.mark.parametrize("arguments", [{"workers": 0}, {"workers": 2.5}, {"paired": "yes"}])
def test_bad_options_are_named(arguments):
    with pytest.raises((TypeError, ValueError), match=f"`{next(iter(arguments))}`"):
        jspsa.auto(100, **arguments)
