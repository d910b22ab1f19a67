"""The share of their time that 8 workers are busy, from the first call to the last, when calls take 0.1 to 1 s.

Run it as `python benchmarks/busy_workers.py`. The calls sleep, so it needs few cores.
"""

import contextlib
import multiprocessing
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np

WORKERS, PARAMETERS, BUDGET = 8, 4, 240


def simulate(x, rng, log):
    began = time.time()
    time.sleep(10 ** rng.uniform(-1, 0))
    with open(log, "a") as file:
        print(began, time.time(), file=file)
    return np.sum((x - 1) ** 2) + rng.normal(scale=0.3)


@contextlib.contextmanager
def dask():
    from distributed import Client

    options = {"n_workers": 1, "threads_per_worker": WORKERS, "host": "127.0.0.1", "dashboard_address": None}
    with Client(**options) as client:
        yield client.get_executor()


EXECUTORS = {
    "threads": lambda: ThreadPoolExecutor(WORKERS),
    "processes": lambda: ProcessPoolExecutor(WORKERS, multiprocessing.get_context("spawn")),
    "dask": dask,
}


def measure(executor, asynchronous):
    import jspsa  # here, so that the workers start without it

    with tempfile.TemporaryDirectory() as folder:
        log, method = Path(folder) / "calls", jspsa.surrogate(BUDGET, workers=WORKERS)
        options = {"key": 0, "lower": -5, "upper": 5, "extras": {"log": log}, "asynchronous": asynchronous}
        result = jspsa.minimize(
            jspsa.blackbox(simulate, executor=executor), np.full(PARAMETERS, -3.0), method, **options
        )
        began, ended = np.loadtxt(log).T
    return np.sum(ended - began) / (WORKERS * (ended.max() - began.min())), np.sum((result.x - 1) ** 2)


if __name__ == "__main__":
    for name in sys.argv[1:] or EXECUTORS:
        with EXECUTORS[name]() as executor:
            list(executor.map(time.sleep, [0.5] * WORKERS))
            for asynchronous in (False, True):
                busy, gap = measure(executor, asynchronous)
                print(f"{name:10} asynchronous={asynchronous!s:6} busy {busy:.0%}, gap {gap:.3f} of 64", flush=True)
