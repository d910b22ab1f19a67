"""No measurement is lost, made twice or credited to another point, and no run is passed off as another's."""

import contextlib
import dataclasses
import errno
import os
import pickle
import shutil
import stat
import threading
import time
import types
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from keeping import best_seen

import jspsa
from jspsa._storage import file as storage

SPSA = jspsa.spsa(a=0.2, c=0.3, A=5)
WIDE = jspsa.spsa(a=0.2, c=0.3, estimator=jspsa.estimators.parallel(4))
START = [0.0, 0.0, 0.0]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jspsa"


def bowl(x):
    return np.sum((x - 1) ** 2, -1)


def noisy_bowl(x, rng):
    return bowl(x) + rng.normal()


def solve(loss, method=SPSA, **options):
    return jspsa.minimize(loss, START, method, **{"key": 0, "steps": 10} | options)


def counted(calls, seconds=0.0):
    return jspsa.blackbox(lambda x, seed: (calls.append(seed), time.sleep(seconds), bowl(x))[-1])


@dataclasses.dataclass
class Ridge:
    weight: float

    def __call__(self, x):
        return ((x - 1) ** 2).sum() + self.weight * (x**2).sum()


@pytest.mark.parametrize(
    "problem",
    [
        lambda weight: {"loss": Ridge(weight)},
        lambda weight: {"loss": lambda x: jnp.sum((x - 1) ** 2) + weight * jnp.exp(-50 * jnp.sum((x - 0.7) ** 2))},
        lambda weight: {"loss": jspsa.blackbox(Ridge(weight))},
        lambda weight: {"loss": jspsa.blackbox(lambda x, seed: Ridge(weight)(x))},
        lambda weight: {"loss": jspsa.blackbox(lambda x, ridge: ridge(x)), "extras": {"ridge": Ridge(weight)}},
    ],
    ids=["same at the start", "differs only near the end", "object", "closure", "extra"],
)
def test_a_finished_run_is_not_the_answer_for_another_loss(problem, path):
    first = solve(**problem(0.0), checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="a different `loss`"):
        solve(**problem(3.0), checkpoint=path)
    assert path.read_bytes() == before
    np.testing.assert_array_equal(solve(**problem(0.0), checkpoint=path).x, first.x)


@pytest.mark.parametrize(
    "method",
    [
        lambda other: jspsa.auto(60, explore=other),
        lambda other: optax.chain(SPSA, optax.scale_by_schedule(lambda count: jnp.where(count < 5, 1.0, other))),
    ],
    ids=["explore", "differs only later"],
)
def test_nor_for_another_method(method, path):
    solve(jspsa.blackbox(bowl), method(False), checkpoint=path)
    with pytest.raises(ValueError, match="a different `method`"):
        solve(jspsa.blackbox(bowl), method(True), checkpoint=path)


def test_a_finished_run_that_is_carried_on_with_other_data_says_so(path):
    solve(jspsa.blackbox(Ridge(0.0)), checkpoint=path)
    solve(jspsa.blackbox(Ridge(0.0)), checkpoint=path, steps=11)
    with pytest.warns(UserWarning, match="holds other data") as caught:
        solve(jspsa.blackbox(Ridge(3.0)), checkpoint=path, steps=12)
    assert caught[0].filename == __file__


def test_reopening_a_finished_run_makes_no_call_and_no_write(path):
    first, before = solve(counted(calls := []), checkpoint=path), path.read_bytes()
    for again in (calls, []):
        assert solve(counted(again), checkpoint=path).fun == first.fun
    with pytest.raises(ValueError, match="a different `loss`.*`jspsa.Result.load` reads its result"):
        solve(counted(calls, seconds=0.001), checkpoint=path)
    assert len(calls) == first.nfev and path.read_bytes() == before and jspsa.Result.load(path).fun == first.fun


def test_the_path_is_fixed_at_the_start(tmp_path, monkeypatch):
    (tmp_path / "scratch").mkdir()
    monkeypatch.setenv("HOME", str(tmp_path))
    for name in ("relative", "~/at_home"):
        monkeypatch.chdir(tmp_path)
        solve(jspsa.blackbox(lambda x: os.chdir(tmp_path / "scratch") or bowl(x)), checkpoint=name)
    assert sorted(p.name for p in tmp_path.rglob("*")) == ["at_home", "relative", "scratch"]


@pytest.mark.parametrize("workers", [0, 8])
def test_values_are_on_disk_while_another_call_hangs(workers, path):
    copy, turn = path.with_name("as if killed"), iter(range(10**6))

    def last_hangs(x, seed):
        if next(turn) == 7:
            time.sleep(1.0 if workers else 0)
            shutil.copy(path, copy)
        return bowl(x)

    with ThreadPoolExecutor(8) as pool:
        whole = solve(jspsa.blackbox(last_hangs, executor=pool if workers else None), WIDE, steps=1, checkpoint=path)
    assert solve(counted(calls := []), WIDE, steps=1, checkpoint=copy).fun == whole.fun
    assert len(calls) == 1 + 1  # the one that hung, and that for `fun`


def test_the_budget_holds_over_slices_and_the_time_limit_includes_fun(path, monkeypatch):
    calls = []
    clock = types.SimpleNamespace(monotonic=lambda: 0.1 * len(calls))  # a call takes 0.1 s
    for module in ("_supervise.loop", "_supervise.time_limit", "_engines.host.engine"):
        monkeypatch.setattr(f"jspsa.{module}.time", clock)
    for _ in range(100):
        before = len(calls)
        result = jspsa.minimize(counted(calls), START, jspsa.auto(100), key=0, time_limit=2.5, checkpoint=path)
        assert len(calls) - before <= 25 and result.fun_evals >= 2 and result.nfev == len(calls)
        if result.status == jspsa.Status.BUDGET:
            break
    assert 90 <= len(calls) == len(set(calls)) <= 100


def test_writing_grows_in_proportion_to_the_run(path, monkeypatch):
    written, parts = [], storage.File._parts
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    monkeypatch.setattr(storage.File, "_parts", lambda *a: written.append(parts(*a)) or written[-1])
    sizes = []
    for steps in (150, 600):
        result = solve(jspsa.blackbox(bowl), steps=steps, record=("x", "points"), checkpoint=path.with_name(str(steps)))
        sizes.append(sum(len(part) for record in written for part in record))
        written.clear()
    assert sizes[1] < 5 * sizes[0] and len(result.history["x"]) == 600


def ask_tell(method=SPSA, **options):
    return jspsa.AskTell(START, method, **{"key": 0, "max_evals": 21} | options)


def finish(run):
    seeds = []
    while not run.done:
        seeds += list(run.seeds)
        run.tell(bowl(run.ask()))
    return seeds


def test_two_writers_of_one_path_leave_a_whole_file(path):
    def write(run):
        with contextlib.suppress(ValueError):  # the other may finish between `done` and `ask`
            finish(run)

    writers = [ask_tell(max_evals=61, checkpoint=path, record="x") for _ in range(2)]
    threads = [threading.Thread(target=write, args=(run,)) for run in writers]
    for thread in threads:
        thread.start()
    while any(thread.is_alive() for thread in threads):
        jspsa.Result.load(path)
        time.sleep(0.005)
    finish(alone := ask_tell(max_evals=61, record="x"))
    for run in (*writers, ask_tell(max_evals=61, checkpoint=path, record="x")):
        assert run.done
        np.testing.assert_array_equal(run.result().history["x"], alone.result().history["x"])
    assert os.listdir(path.parent) == [path.name]


def test_a_writer_that_is_behind_catches_up_or_is_refused(path, tmp_path):
    first, second = (ask_tell(WIDE, max_evals=61, checkpoint=path) for _ in range(2))
    apart = ask_tell(WIDE, max_evals=61)
    for _ in range(5):
        first.tell(bowl(first.ask()))
    np.testing.assert_array_equal(second.ask(), first.ask())
    with pytest.raises(ValueError, match="has not been told"):
        apart.save(path)
    assert len(jspsa.Result.load(path).points["value"]) == 40


def test_a_driver_does_not_replace_what_another_has_written(path):
    box = jspsa.blackbox(bowl)
    with pytest.raises(ValueError, match="Another run has written"):
        solve(box, checkpoint=path, callback=lambda progress: solve(box, checkpoint=path) and None)
    assert jspsa.Result.load(path).nfev == 21


def test_a_raised_budget_of_a_fit_is_spent(path):
    days, calls = np.linspace(0, 1, 12), []
    model = jspsa.blackbox(lambda x, rng: calls.append(x) or np.polyval(x, days) + rng.normal(0, 0.1, 12))
    for budget in (100, 200):
        result = jspsa.fit(model, np.ones(4), np.polyval([2, 1, 3, 1], days), key=0, max_evals=budget, checkpoint=path)
        assert 0.9 * budget <= result.nfev <= budget and result.nfev <= len(calls) <= result.nfev + 20


def test_a_run_that_is_resumed_with_more_workers_spends_its_budget(path):
    run = lambda method, **options: solve(jspsa.blackbox(noisy_bowl), method, steps=None, checkpoint=path, **options)
    assert run(jspsa.auto(1000), callback=lambda progress: progress.nfev >= 64).nfev < 200
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*`method` has other settings")
        assert 1000 - 32 < run(jspsa.auto(1000, workers=32)).nfev <= 1000


def test_a_rewrite_outlasts_a_scanner_keeps_the_mode_and_flushes_the_folder(path, monkeypatch):
    result, events, replace, sync = solve(jspsa.blackbox(bowl)), [], os.replace, os.fsync
    result.save(path)
    path.chmod(0o600)

    def held_twice(*paths):
        events.append("rename")
        if events.count("rename") <= 2:
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(*paths)

    kind = lambda descriptor: "folder" if stat.S_ISDIR(os.fstat(descriptor).st_mode) else "file"
    monkeypatch.setattr(os, "replace", held_twice)
    monkeypatch.setattr(os, "fsync", lambda descriptor: events.append(kind(descriptor)) or sync(descriptor))
    dataclasses.replace(result, fun=np.float64(7)).save(path)
    assert events == ["file", "rename", "rename", "rename", "folder"]
    assert jspsa.Result.load(path).fun == 7 and stat.S_IMODE(path.stat().st_mode) == 0o600

    monkeypatch.setattr(storage, "_PAUSES", (0,))
    events.clear()
    with pytest.raises(PermissionError, match="earlier file there is untouched"):
        result.save(path)
    assert jspsa.Result.load(path).fun == 7 and os.listdir(path.parent) == [path.name]


def test_the_books_are_not_kept_on_a_tpu(monkeypatch):
    def only_a_tpu(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return [types.SimpleNamespace(platform="tpu")]

    monkeypatch.setattr(jax, "local_devices", only_a_tpu)
    for start in (ask_tell, lambda: solve(jspsa.blackbox(pytest.fail))):
        with pytest.raises(RuntimeError, match="JAX_PLATFORMS=tpu,cpu"):
            start()


def test_a_record_that_a_kill_cut_short_is_left_out(path):
    run = ask_tell(checkpoint=path)
    run.tell(bowl(run.ask()))
    path.write_bytes(path.read_bytes() + b'120 {"kind": "checkp')
    finish(ask_tell(checkpoint=path))
    assert ask_tell(checkpoint=path).result().nfev == 21


def test_tell_needs_an_ask():
    run = ask_tell()
    for _ in range(2):
        with pytest.raises(ValueError, match="Call `ask\\(\\)` first"):
            run.tell([1.0, 2.0])
        run.tell(bowl(run.ask()))
    assert run.result().nit == 2


@pytest.mark.parametrize(
    "tell",
    [
        lambda run, table: run.tell(table.value),
        lambda run, table: run.tell(table.value, table.index),
        lambda run, table: run.tell(table.value, [0, 1]),
        lambda run, table: run.tell(table.set_index("id").value, ids=run.ids),
        lambda run, table: run.tell(table.value, ids=table.id),
        lambda run, table: run.tell(table.value, ids=table.id.sort_values()),
    ],
)
def test_a_series_in_another_order_is_read_by_its_index(tell):
    run = ask_tell(record="points")
    run.tell(bowl(run.ask()))
    run.ask()
    tell(run, pd.DataFrame({"value": [5.0, 7.0], "id": run.ids[::-1]}, index=[1, 0]))
    assert run.result().points["value"][2:].tolist() == [7, 5]


def test_tell_is_all_or_nothing(path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    run, undisturbed = ask_tell(checkpoint=path), ask_tell()
    points = run.ask()
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", full)
        run.tell([5.0, 7.0])
    assert run.waiting == [0, 1] and run.result().nfev == 0
    run.tell(bowl(points))
    finish(run := ask_tell(checkpoint=path)), finish(undisturbed)
    np.testing.assert_array_equal(run.result().x, undisturbed.result().x)


def test_parts_may_be_told_in_any_order_each_from_the_file_or_a_pickle(path):
    run, whole = ask_tell(WIDE, checkpoint=path), ask_tell(WIDE)
    points, values = run.ask(), bowl(whole.ask())
    run.tell(values[[5, 0]], [5, 0])
    ask_tell(WIDE, checkpoint=path).tell(values[7], 7)
    run = pickle.loads(pickle.dumps(ask_tell(WIDE, checkpoint=path)))
    assert run.waiting == [1, 2, 3, 4, 6] and np.array_equal(run.ask(), points)
    for indices, words in [([0], "told already"), ([8], "from 0 to 7"), ([1.5], "whole numbers"), ([1, 2], "2 real")]:
        with pytest.raises((ValueError, TypeError), match=words):
            run.tell([0.0], indices)
    run.tell(values[run.waiting], run.waiting)
    whole.tell(values)
    np.testing.assert_array_equal(ask_tell(WIDE, checkpoint=path).ask(), whole.ask())


@pytest.mark.parametrize("make", [lambda budget: SPSA, jspsa.auto, best_seen], ids=["spsa", "auto", "archive"])
@pytest.mark.parametrize(("told", "budget"), [(3, 90), (3, 6), ("all but the last", 90)])
def test_points_that_are_out_stay_out_when_the_budget_changes(make, told, budget, path):
    method = make(21)
    finish(rehearsal := ask_tell(method, record="points"))
    run, seeds = ask_tell(method, checkpoint=path, record="points"), []
    while run.result().nit < (3 if told == 3 else rehearsal.result().nit):
        seeds += list(run.seeds)
        run.tell(bowl(run.ask()))
    points, out = run.ask(), run.seeds
    run = ask_tell(make(budget), checkpoint=path, record="points", max_evals=budget)
    assert np.array_equal(run.ask(), points) and np.array_equal(run.seeds, out)
    seeds += finish(run)
    result = run.result()
    assert sorted(result.points["seed"]) == sorted(set(seeds)) == sorted(seeds) and result.nfev == len(seeds)
    assert budget == 6 or result.nfev <= budget
    np.testing.assert_allclose(result.points["value"], bowl(result.points["x"]))


def test_ask_and_tell_of_differences_makes_the_run_of_minimize():
    run = ask_tell(difference=True)
    while not run.done:
        first, second = run.ask()
        run.tell(bowl(first) - bowl(second))
    expected = solve(jspsa.difference(jspsa.blackbox(lambda x, y: bowl(x) - bowl(y))), steps=None, max_evals=21)
    np.testing.assert_array_equal(run.result().x, expected.x)


def test_the_message_names_why_calls_failed():
    result = solve(jspsa.blackbox(lambda x: int("licence"), catch=ValueError))
    assert "raised ValueError" in result.message and "NaN" not in result.message


def test_a_checkpoint_that_is_in_use_is_read_with_no_compiling_and_no_writing(path, compilations):
    run = jspsa.AskTell([0.0, 0.0], jspsa.spsa(0.3, 0.5), key=0, steps=5, integer=[True, False], checkpoint=path)
    asked = [run.ask()]
    run.tell([3.0, 1.0])
    asked.append(run.ask())
    run.tell(np.nan, 1)
    before, written, count = run.result(), path.read_bytes(), len(compilations)
    loaded = jspsa.Result.load(path)
    assert (len(compilations), path.read_bytes()) == (count, written)
    assert (loaded.nit, loaded.nfev, loaded.failures, loaded.method, loaded.success) == (1, 3, 1, "spsa", False)
    np.testing.assert_array_equal(loaded.x, before.x)
    np.testing.assert_array_equal(loaded.points["x"], np.concatenate(asked)[[0, 1, 3]])
    np.testing.assert_array_equal(loaded.points["value"], [3.0, 1.0, np.nan])


def test_a_part_of_a_large_batch_writes_only_its_own_rows(path):
    run = jspsa.AskTell(np.zeros(500), jspsa.fdsa(0.1, 0.1), key=0, steps=1, checkpoint=path)
    assert len(run.ask()) == 1000
    run.tell(1.0, 999)  # the points have doubled the file, so this writes it anew
    before = path.stat()
    for index in range(20):
        run.tell(1.0, index)
    assert path.stat().st_ino == before.st_ino and 0 < path.stat().st_size - before.st_size < 20 * 200
