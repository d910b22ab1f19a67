"""Python losses, and `AskTell`."""

import collections
import copy
import functools
import pickle
import sys
import threading
import time
import traceback
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import jspsa
from jspsa import Status, estimators
from jspsa._losses.host_function import read_values, wait_for

SPSA = jspsa.spsa(a=0.3, c=0.5, A=10)
WIDE = jspsa.spsa(a=0.3, c=0.5, estimator=estimators.parallel(2))
START = [0.0, 3.0]


def simulate(x, seed):
    return np.sum((x - 1) ** 2) + 0.1 * np.random.default_rng(seed).normal()


def solve(fn, method=SPSA, steps=20, **options):
    return jspsa.minimize(jspsa.blackbox(fn, **options), START, method, key=0, steps=steps)


@pytest.fixture
def pool():
    with ThreadPoolExecutor(12) as executor:
        yield executor


def test_a_black_box_that_calls_jax_makes_the_run_of_the_jax_loss(pool):
    def loss(x, key, target):
        return jnp.sum((x - target) ** 2) + jax.random.normal(key)

    options = {"key": 1, "replicates": 3, "steps": 6, "extras": {"target": 4}, "record": ("x", "fun"), "every": 2}
    compiled = jspsa.study(loss, START, SPSA, **options)
    hosted = jspsa.study(jspsa.blackbox(loss, executor=pool), START, SPSA, **options)
    chex.assert_trees_all_close(hosted, compiled, rtol=1e-4, atol=1e-4)


def test_differences_keep_float64_with_no_global_flag():
    def offset(x):
        assert x.dtype == np.float64 and not jax.config.jax_enable_x64
        return 1e9 + np.sum((x - 1) ** 2)

    result = solve(offset, steps=300)
    np.testing.assert_allclose(result.x, solve(lambda x: np.sum((x - 1) ** 2), steps=300).x, atol=1e-6)
    assert result.x.dtype == np.float64 and 0 <= result.fun - 1e9 < 1e-4


def test_all_measurements_of_a_step_go_out_together_across_replicates(pool):
    everyone = threading.Barrier(12, timeout=60)

    def meeting(x, seed):
        time.sleep(0.002 * everyone.wait())  # they end in any order
        return simulate(x, seed)

    sizes = []

    def batch(x, seed):
        sizes.append(len(x))
        return list(map(simulate, x, seed))

    run = functools.partial(jspsa.study, x0=START, method=WIDE, key=0, replicates=3, steps=4, final_evals=4)
    in_turn = run(jspsa.blackbox(simulate))
    chex.assert_trees_all_equal(run(jspsa.blackbox(meeting, executor=pool)), in_turn)
    chex.assert_trees_all_equal(run(jspsa.blackbox(batch, batched=True)), in_turn)
    assert sizes == [12] * 5


def test_a_fidelity_may_be_a_black_box_and_goes_out_with_the_loss(pool):
    loss, fidelity = lambda x: jnp.sum((x - 1) ** 2), lambda x, y: jnp.exp(-jnp.sum((x - y) ** 2))
    expected = jspsa.minimize(loss, START, jspsa.qnspsa(0.1, 0.3, fidelity), key=0, steps=3)
    mixed = jspsa.minimize(loss, START, jspsa.qnspsa(0.1, 0.3, jspsa.blackbox(fidelity)), key=0, steps=3)
    everyone = threading.Barrier(6, timeout=60)

    def meeting(function, *points):
        everyone.wait()
        return function(*points)

    far_loss = jspsa.blackbox(lambda x: meeting(loss, x), executor=pool)
    far_fidelity = jspsa.blackbox(lambda x, y: meeting(fidelity, x, y), executor=pool)
    both = jspsa.minimize(far_loss, START, jspsa.qnspsa(0.1, 0.3, far_fidelity), key=0, steps=3, final_evals=0)
    assert mixed.nfev == expected.nfev == both.nfev + 1 == 19
    np.testing.assert_allclose([mixed.x, both.x], [expected.x] * 2, rtol=1e-3, atol=1e-3)


def test_a_new_black_box_compiles_nothing(pool, compilations):
    solve(simulate)
    compilations.clear()
    assert solve(lambda x, rng: x @ x, executor=pool, steps=100).fun < 0.01
    assert not compilations


def test_pairing_gives_both_sides_one_generator():
    paired = jspsa.spsa(a=0.3, c=0.5, A=10, paired=True)
    noisy = solve(lambda x, rng: np.sum((x - 1) ** 2) + 100 * rng.normal(), paired)
    np.testing.assert_allclose(noisy.x, solve(lambda x: np.sum((x - 1) ** 2)).x, atol=1e-9)
    with pytest.raises(ValueError, match="`seed` or `rng`"):
        solve(np.sum, paired)


def test_a_function_may_change_its_argument_and_get_any_extra():
    table = {"target": object()}

    def careless(x, lookup):
        assert lookup is table
        x -= 1
        return x @ x

    result = jspsa.minimize(jspsa.blackbox(careless), START, SPSA, key=0, steps=20, extras={"lookup": table})
    np.testing.assert_allclose(result.x, solve(lambda x: np.sum((x - 1) ** 2)).x)


def test_a_black_box_may_report_differences():
    duel = jspsa.difference(jspsa.blackbox(lambda x, y: np.sum((x - 1) ** 2) - np.sum((y - 1) ** 2)))
    result = jspsa.minimize(duel, START, SPSA, key=0, steps=20)
    np.testing.assert_allclose(result.x, solve(lambda x: np.sum((x - 1) ** 2)).x)
    assert result.nfev == 20 and np.isnan(result.fun)


class Crash(Exception):
    pass


def crashing(at, fault=Crash):
    calls = iter(range(1, 10**6))

    def simulator(x, seed):
        if next(calls) == at:
            raise fault
        return simulate(x, seed)

    return simulator


@pytest.mark.parametrize("threads", [False, True])
def test_an_exception_arrives_as_itself_with_the_progress_so_far(threads, pool):
    with pytest.raises(Crash) as caught:
        solve(crashing(at=12), executor=pool if threads else None)
    assert traceback.extract_tb(caught.value.__traceback__)[-1].name == "simulator"
    partial = caught.value.partial_result
    np.testing.assert_array_equal(partial.x, solve(simulate, steps=5).x)
    assert (partial.nit, partial.nfev, partial.status) == (5, 11, Status.INTERRUPTED)


def test_ctrl_c_returns_the_result_so_far():
    result = solve(crashing(at=11, fault=KeyboardInterrupt))
    assert (result.nit, result.nfev, result.status, result.success) == (5, 10, Status.INTERRUPTED, False)


def test_ctrl_c_does_not_wait_for_the_executor(pool, ctrl_c):
    release, first = threading.Event(), threading.Lock()

    def endless(x):
        if first.acquire(blocking=False):
            ctrl_c()
        return float(release.wait(60))

    result = solve(endless, executor=pool)
    release.set()
    assert (result.nfev, result.status) == (0, Status.INTERRUPTED)


@pytest.mark.parametrize("threads", [False, True])
def test_retries_a_timeout_and_caught_exceptions(threads, pool):
    options, tries, release = {"executor": pool if threads else None}, collections.Counter(), threading.Event()

    def flaky(x, seed, rng):
        tries[seed] += 1
        noise = rng.normal()
        if tries[seed] < 3:
            raise Crash
        return np.sum((x - 1) ** 2) + 0.1 * noise

    chex.assert_trees_all_equal(solve(flaky, retries=2, **options), solve(simulate))
    tries.clear()
    with pytest.raises(Crash):
        solve(flaky, retries=1, catch=ValueError, **options)
    caught = solve(crashing(at=3), catch=Crash, **options)
    assert (caught.failures, caught.nfev, caught.success) == (1, 41, True)

    stuck = threading.Lock()
    hanging = solve(lambda x: float(stuck.acquire(blocking=False) and release.wait(60)), timeout=1.0, **options)
    release.set()
    assert (hanging.failures, hanging.nfev) == (1, 41)


def start(function, size, told, **options):
    """The calls at the points 0, 1, ..., as a driver starts them. `told` gets (index, value, cause) for each."""

    def tell(index, values, cause=None):
        indices = np.atleast_1d(np.arange(size)[index])
        told.extend((i, value, cause) for i, value in zip(indices, np.broadcast_to(values, len(indices)), strict=True))

    keys = np.zeros((size, 2), np.uint32)
    return jspsa.blackbox(function, **options).start((np.arange(float(size)),), keys, {}, tell, read_values)


@pytest.mark.parametrize("gap", [np.ma.masked, np.ma.masked_all(()), np.ma.masked_less([1], 2).mean(), pd.NA])
def test_a_missing_value_is_a_failed_measurement(gap):
    sometimes = lambda absent: lambda x, seed: absent if seed % 5 == 0 else simulate(x, seed)
    found = solve(sometimes(gap))
    assert found.failures > 0
    np.testing.assert_equal(vars(found), vars(solve(sometimes(np.nan))))


@pytest.mark.parametrize(
    "values",
    [
        np.ma.masked_equal([4, 0, 6], 0),
        [4, np.ma.masked, 6.0],
        (4, pd.NA, 6),
        np.array([4, pd.NA, 6]),
        pd.array([4, None, 6], "Int64"),
        pd.Series([4, None, 6], dtype="Float64"),
    ],
)
def test_so_is_a_missing_entry_of_a_batch(values):
    wait_for([start(lambda x: values, 3, told := [], batched=True)])
    np.testing.assert_equal([value for _, value, _ in told], [4, np.nan, 6])


@pytest.mark.parametrize("threads", [False, True])
def test_max_batch_splits_a_batch_and_a_failure_takes_only_its_part(threads, pool):
    sizes, options = [], {"batched": True, "max_batch": 3, "executor": pool if threads else None}
    found = solve(lambda x, seed: sizes.append(len(x)) or list(map(simulate, x, seed)), WIDE, 2, **options)
    assert sorted(sizes) == [1, 1, 1, 3, 3]
    chex.assert_trees_all_equal(found, solve(simulate, WIDE, 2))
    wait_for([start(lambda x: {0: x, 6: x}[x[0]], 7, told := [], catch=KeyError, **options)])
    np.testing.assert_equal([value for _, value, _ in sorted(told)], [0, 1, 2, np.nan, np.nan, np.nan, 6])


@pytest.mark.parametrize("threads", [False, True])
def test_a_failure_is_reported_with_its_cause(threads, pool):
    release = threading.Event()
    function = lambda x: [lambda: release.wait(60), lambda: int("one"), lambda: np.nan][int(x)]()
    wait_for([start(function, 3, told := [], timeout=0.3, catch=ValueError, executor=pool if threads else None)])
    release.set()
    causes = [cause for _, _, cause in sorted(told)]
    assert causes == ["timed out after 0.3 s", "raised ValueError: invalid literal for int() with base 10: 'one'", None]


def test_a_queued_call_has_no_clock_and_a_busy_executor_does_not_hide_a_late_one():
    with ThreadPoolExecutor(1) as one:
        wait_for([start(lambda x: time.sleep(1.0 * (x == 0)) or x, 3, told := [], timeout=0.3, executor=one)])
    assert [(index, cause is None) for index, _, cause in told] == [(0, False), (1, True), (2, True)]
    with ThreadPoolExecutor(2) as two:
        wait_for([start(lambda x: time.sleep(0.05 if x else 0.8) or x, 20, told := [], timeout=0.3, executor=two)])
    assert [index for index, _, cause in told if cause] == [0]


def test_calls_do_not_wait_for_ever_on_workers_that_all_hang(monkeypatch):
    monkeypatch.setattr("jspsa._interop.workers._PATIENCE", 0.2)
    release = threading.Event()
    with ThreadPoolExecutor(1) as one:
        wait_for([start(lambda x: release.wait(60), 2, told := [], timeout=0.1, executor=one)])
        release.set()
    assert "no worker free" in told[1][2]


def test_every_batch_of_a_stage_reports_as_its_values_arrive_and_outlives_an_error_in_another(pool):
    told, begun = [], threading.Barrier(3, timeout=60)

    def failing(x):
        begun.wait()
        while not told:  # the other batch's first value, while this one is still out
            time.sleep(0.01)
        raise Crash

    def working(x):
        begun.wait()
        return time.sleep(0.3 * x) or x

    with pytest.raises(Crash):
        wait_for([start(failing, 1, [], executor=pool), start(working, 2, told, executor=pool)])
    assert told == [(0, 0.0, None), (1, 1.0, None)]


@pytest.mark.parametrize(("fault", "error"), [(lambda: None, TypeError), (sys.exit, SystemExit)])
def test_calls_that_have_begun_outlive_a_bad_value_or_an_exit(fault, error, pool):
    begun = threading.Barrier(3, timeout=60)
    function = lambda x: (begun.wait(), time.sleep(0.1 * x), x)[2] if x else (begun.wait(), fault())[1]
    with pytest.raises(error):
        wait_for([start(function, 3, told := [], executor=pool)])
    assert sorted(told) == [(1, 1.0, None), (2, 2.0, None)]


def test_ctrl_c_keeps_the_values_that_have_arrived():
    def interrupted(x):
        raise KeyboardInterrupt

    with ThreadPoolExecutor(1) as one:
        arrived = start(float, 3, told := [], executor=one)
    with pytest.raises(KeyboardInterrupt):
        wait_for([start(interrupted, 1, []), arrived])
    assert [value for _, value, _ in told] == [0, 1, 2]


def test_a_broken_executor_is_never_a_failed_measurement():
    broken = ThreadPoolExecutor(1, initializer=crashing(at=1), initargs=(0, 0))
    with broken, pytest.raises(BrokenExecutor, match="new one") as caught:
        solve(simulate, executor=broken, catch=Exception, retries=3)
    assert caught.value.partial_result.failures == 0


def test_a_black_box_can_be_pickled_and_copied(pool):
    box = jspsa.blackbox(np.sum, executor=pool, retries=2, catch=OSError)
    with pytest.warns(UserWarning, match="`executor` cannot be pickled"):
        assert pickle.loads(pickle.dumps(box)) == jspsa.blackbox(np.sum, retries=2, catch=OSError)
    assert copy.deepcopy(box) == box
    batched = jspsa.blackbox(np.sum, batched=True, max_batch=2)
    assert pickle.loads(pickle.dumps(batched)) == batched


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: solve(lambda x: x), "scalar"),
        (lambda: solve(lambda x: None), "returned None"),
        (lambda: solve(lambda x: 1j), "complex"),
        (lambda: solve(lambda x: "1.0"), "returned a str"),
        (lambda: solve(lambda x: 0.0, batched=True), "2 real numbers"),
        (lambda: solve(lambda x, data: 0.0), "requires `data`"),
        (lambda: jspsa.blackbox(np.sum, executor=4), "`executor` must"),
        (lambda: jspsa.blackbox(np.sum, catch=True), "`catch` must"),
        (lambda: jspsa.blackbox(np.sum, timeout=0), "`timeout` must"),
        (lambda: jspsa.blackbox(np.sum, batched="False"), "`batched` must"),
        (lambda: jspsa.blackbox(np.sum, max_batch=4), "`batched=True`"),
        (lambda: jspsa.blackbox(np.sum, batched=True, max_batch=0), "`max_batch` must"),
        (lambda: jax.jit(lambda: solve(np.sum))(), "under `jit`"),
        (lambda: jspsa.AskTell(START, optax.sgd(0.1), key=0, steps=1), "never measures"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


@pytest.mark.parametrize("method", [WIDE, jspsa.pspo(0.5, tolerance=0.3)], ids=["one batch", "gated batches"])
def test_ask_and_tell_make_the_run_of_minimize(method):
    run = jspsa.AskTell(START, method, key=0, max_evals=60, record="x")
    while not run.done:
        run.tell(list(map(simulate, run.ask(), run.seeds)))
    expected = jspsa.minimize(jspsa.blackbox(simulate), START, method, key=0, max_evals=60, record="x")
    chex.assert_trees_all_equal(run.result(), expected)
    with pytest.raises(ValueError, match="done"):
        run.ask()


def test_a_wrong_tell_changes_nothing():
    run = jspsa.AskTell({"a": 0.0, "b": np.zeros(3)}, jspsa.spsa(0.1, 0.1, paired=True), key=0, steps=2)
    asked = run.ask()
    assert (asked["a"].shape, asked["b"].shape) == ((2,), (2, 3)) and run.seeds[0] == run.seeds[1]
    for values in ([1.0], [1.0, 2.0, 3.0], [[1.0], [2.0]], [1j, 2], ["1", "2"], [None, 1]):
        with pytest.raises((ValueError, TypeError), match="`values` must be 2 real numbers"):
            run.tell(values)
    chex.assert_trees_all_equal(run.ask(), asked)
    run.tell([np.nan, 1])
    so_far = run.result()
    assert (so_far.status, so_far.nit, so_far.nfev, so_far.failures) == (Status.RUNNING, 1, 2, 1)
