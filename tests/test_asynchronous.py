"""`asynchronous` and `ask(n)`: points go out whatever is still out, and none is lost or paid for twice."""

import functools
import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from keeping import best_seen

import jspsa

BUDGET = 60
METHOD = best_seen(BUDGET)


def bowl(x):
    return np.sum((x - 1) ** 2, axis=-1)


class Lab:
    """It notes every call. `before(n)` runs in the n-th."""

    def __init__(self, before=lambda n: None):
        self.before, self.begun, self.ended, self.most, self.lock = before, [], [], 0, threading.Lock()

    def measure(self, x, seed):
        with self.lock:
            self.begun.append(seed)
            n, self.most = len(self.begun), max(self.most, len(self.begun) - len(self.ended))
        self.before(n)
        time.sleep(seed % 5 / 1000)
        self.ended.append(seed)
        return bowl(x)

    def run(self, **options):
        with ThreadPoolExecutor(6) as pool:
            loss = jspsa.blackbox(self.measure, executor=pool)
            return jspsa.minimize(loss, [0.0, 0.0], METHOD, key=0, asynchronous=True, **options)


def test_one_slow_call_holds_up_no_other_worker():
    others_went_on = threading.Event()
    waited = []
    lab = Lab(lambda n: waited.append(others_went_on.wait(60)) if n == 1 else n == 40 and others_went_on.set())
    result = lab.run()
    assert waited == [True] and lab.most == 4
    assert result.nfev == len(set(lab.ended)) == len(lab.ended) == BUDGET and result.fun_evals == 2
    np.testing.assert_array_equal(result.points["value"], bowl(result.points["x"]))
    assert result.fun <= np.sort(result.points["value"])[4]  # the last few may come after `x` is settled


@pytest.mark.parametrize("stop", ["error", "callback", "ctrl-c", "error at the end"])
def test_a_run_that_is_cut_short_keeps_what_came_back_and_resumes(stop, tmp_path, ctrl_c):
    def before(n):
        if n == (BUDGET - 2 if stop == "error at the end" else 20) and stop != "callback":
            ctrl_c() if stop == "ctrl-c" else 1 / 0

    lab, path = Lab(before), tmp_path / "run"
    try:
        first = lab.run(checkpoint=path, callback=lambda progress: stop == "callback" and progress.nfev >= 20)
    except ZeroDivisionError as error:
        first = error.partial_result
    stored = jspsa.Result.load(path).points["seed"].tolist()
    assert first.nfev == len(stored) < BUDGET
    assert set(stored) <= set(lab.ended) and len(lab.ended) - len(stored) <= (4 if stop == "ctrl-c" else 0)
    lab.begun, lab.ended, lab.before = [], [], lambda n: None
    whole = lab.run(checkpoint=path)
    assert whole.nfev == BUDGET and sorted(stored + lab.ended) == sorted(set(whole.points["seed"]))
    assert lab.run(checkpoint=path).fun == whole.fun and len(stored + lab.ended) == BUDGET


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"loss": bowl}, "needs workers"),
        ({"loss": jspsa.blackbox(bowl)}, "needs workers"),
        ({"method": jspsa.spsa(0.1, 0.1), "steps": 3}, "`asynchronous` needs .*`jspsa.surrogate`"),
        ({"record": "fun"}, 'cannot name "fun"'),
    ],
)
def test_what_cannot_be_asynchronous_is_refused(changes, words):
    with ThreadPoolExecutor(2) as pool, pytest.raises(ValueError, match=words):
        given = {"loss": jspsa.blackbox(bowl, executor=pool), "x0": [0.0, 0.0], "method": METHOD}
        jspsa.minimize(**given | changes, key=0, asynchronous=True)


@pytest.mark.parametrize("reopened", [False, True])
def test_a_queue_asks_for_any_number_and_tells_in_any_order(reopened, tmp_path):
    make = functools.partial(jspsa.AskTell, [0.0, 0.0], METHOD, key=0, checkpoint=tmp_path / "run")
    run, rng, queue, seeds, sizes = make(), np.random.default_rng(0), {}, [], []
    while not run.done:
        points = run.ask(9 - len(queue))
        assert not set(run.ids) & set(queue) and len(run.seeds) == len(points)
        queue |= dict(zip(run.ids.tolist(), points, strict=True))
        seeds += run.seeds.tolist()
        sizes.append(len(queue))
        run = make() if reopened else run
        ids = rng.permutation(list(queue))[:7]
        run.tell([bowl(queue.pop(i)) for i in ids], ids=ids)
    result = run.result()
    assert sizes[:7] == [9] * 7 and result.nfev == len(set(seeds)) == len(seeds) == BUDGET
    assert result.fun == result.points["value"].min() == bowl(result.x)


def test_an_id_that_is_told_again_must_have_its_value():
    run = jspsa.AskTell([0.0, 0.0], METHOD, key=0)
    run.ask(3)
    run.tell([1.0, np.nan], ids=[2, 0])
    run = pickle.loads(pickle.dumps(run))
    run.tell([np.nan, 1.0], ids=[0, 2])
    with pytest.raises(ValueError, match=r"ids \[2\] have been told already"):
        run.tell([5.0, 7.0], ids=[1, 2])
    with pytest.raises(ValueError, match="`ids` must be distinct numbers from 0 to 2"):
        run.tell([5.0], ids=[3])
    assert (run.waiting, run.result().nfev, run.result().failures) == ([1], 2, 1)
