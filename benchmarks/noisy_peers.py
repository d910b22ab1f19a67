"""Six peers at their defaults, on the noisy suites. Running this file rewrites noisy_peers.json."""

import json
import pathlib
import warnings

import numpy as np
from noisy_suite import SUITES, scores

STORE = pathlib.Path(__file__).with_suffix(".json")


def qiskit_spsa(problem, budget, seed):
    from qiskit_algorithms.optimizers import SPSA
    from qiskit_algorithms.utils import algorithm_globals

    algorithm_globals.random_seed = seed
    return SPSA(maxiter=(budget - 52) // 2).minimize(problem, problem.x0.copy()).x  # 50 go to its calibration


def noisyopt_spsa(problem, budget, seed):
    import noisyopt

    return noisyopt.minimizeSPSA(problem, problem.x0.copy(), niter=budget // 2 - 1, paired=False).x


def from_nevergrad(name):
    def solve(problem, budget, seed):
        import nevergrad as ng

        start = ng.p.Array(init=problem.x0)
        start.random_state.seed(seed)
        return ng.optimizers.registry[name](start, budget=budget).minimize(problem).value

    return solve


def cma_es(handle_noise):
    def solve(problem, budget, seed):
        import cma

        options = {"maxfevals": budget, "seed": seed + 1, "verbose": -9, "verb_log": 0}
        handler = cma.NoiseHandler(len(problem.x0)) if handle_noise else None
        return cma.fmin2(problem, problem.x0, 1.0, options, noise_handler=handler)[1].result.xfavorite

    return solve


PEERS = {
    "qiskit SPSA": qiskit_spsa,
    "noisyopt SPSA": noisyopt_spsa,
    "nevergrad SPSA": from_nevergrad("SPSA"),
    "nevergrad TBPSA": from_nevergrad("TBPSA"),
    "CMA-ES": cma_es(False),
    "CMA-ES noise handler": cma_es(True),
}


def seeded(solve):
    def run(problem, budget, seed):
        np.random.seed(seed)  # noqa: NPY002 (noisyopt draws from the global generator)
        return solve(problem, budget, seed)

    return run


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    tables = {
        title: {name: scores(seeded(solve), suite) for name, solve in PEERS.items()} for title, suite in SUITES.items()
    }
    STORE.write_text(json.dumps(tables) + "\n")
