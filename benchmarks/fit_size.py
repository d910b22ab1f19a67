"""The time and memory that `fit` itself takes for 200 parameters and 10,000 outputs, compilation included."""

import resource
import sys
import time

import numpy as np

import jspsa

P, OUTPUTS = 200, 10_000

if __name__ == "__main__":
    budget, rng = int(sys.argv[1]) if sys.argv[1:] else 2000, np.random.default_rng(0)
    mixing, truth, in_model = rng.normal(size=(OUTPUTS, P)) / P**0.5, rng.uniform(0.7, 1.3, P), []

    def simulate(x, rng):
        began = time.perf_counter()
        outputs = np.tanh(mixing @ x) + 0.02 * rng.normal(size=OUTPUTS)
        in_model.append(time.perf_counter() - began)
        return outputs

    began = time.perf_counter()
    result = jspsa.fit(jspsa.blackbox(simulate), np.ones(P), np.tanh(mixing @ truth), key=0, max_evals=budget)
    own = (time.perf_counter() - began - sum(in_model)) / result.nfev
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    print(f"{result.nfev} measurements, {1e3 * own:.0f} ms of our own for each, and a peak of {peak:.2f} GiB.")
    print(f"The parameters' RMS error fell from {np.std(1 - truth):.2g} to {np.std(result.x - truth):.2g}.")
