"""The tools that the users of field_suite.py have today. Running this file rewrites field_peers.json.

Each has its defaults, and the job's starts and budget. Where a seed can repeat the noise, a batch shares one. A peer
that is "hand-set" has the best of four settings, chosen on the very runs that are reported. Arguments name the jobs to
run again, by the start of their names.
"""

import functools
import itertools
import json
import pathlib
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from field_suite import JOBS, figures, starts

STORE = pathlib.Path(__file__).with_suffix(".json")


def in_turn(solve):
    """From `solve(job, loss, x0, seed)` for one run of a NumPy loss, to a solver of all the job's runs."""

    def solve_all(job):
        shared = job.workers if job.paired else 1
        measure = jax.jit(lambda x, seed, call: job.loss(x, jax.random.fold_in(jax.random.key(seed), call // shared)))

        def one(seed, x0):
            calls = itertools.count()
            x = solve(job, lambda x: float(measure(np.asarray(x, np.float32), seed, next(calls))), x0, seed)
            assert next(calls) <= job.budget
            return x

        return np.array([one(*run) for run in enumerate(np.array(starts(job), float))])

    return solve_all


def at_once(solve):
    return lambda job: jax.jit(jax.vmap(functools.partial(solve, job)))(
        starts(job), jax.random.split(jax.random.key(8), job.runs)
    )


def qiskit_spsa(job, loss, x0, seed):
    from qiskit_algorithms.optimizers import SPSA
    from qiskit_algorithms.utils import algorithm_globals

    algorithm_globals.random_seed = seed
    return SPSA(maxiter=(job.budget - 52) // 2).minimize(loss, x0).x  # 50 go to its calibration


def qiskit_nft(job, loss, x0, seed):
    from qiskit_algorithms.optimizers import NFT

    return NFT(maxfev=job.budget - 3).minimize(loss, x0).x  # it ends the step that passes `maxfev`


def optuna_tpe(job, loss, x0, seed):
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    ranges = zip(job.options["lower"].tolist(), job.options["upper"].tolist(), strict=True)
    space = {str(i): optuna.distributions.FloatDistribution(*ends) for i, ends in enumerate(ranges)}
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.enqueue_trial(dict(zip(space, x0, strict=True)))
    for _ in range(job.budget // job.workers):
        for trial in [study.ask(space) for _ in range(job.workers)]:
            study.tell(trial, loss([trial.params[name] for name in space]))
    return [study.best_params[name] for name in space]


def cma_es(job, loss, x0, seed):
    import cma

    lower, width = job.options["lower"], job.options["upper"] - job.options["lower"]
    options = {"bounds": [0, 1], "popsize": job.workers, "seed": seed + 1, "verbose": -9, "verb_log": 0}
    strategy = cma.CMAEvolutionStrategy((x0 - lower) / width, 0.25, options)
    for _ in range(job.budget // job.workers):
        points = strategy.ask()
        strategy.tell(points, [loss(lower + width * point) for point in points])
    return lower + width * strategy.result.xfavorite


def open_es(rate, width, job, x0, key):
    from evosax.algorithms import Open_ES

    strategy = Open_ES(job.workers, x0, optimizer=optax.adam(rate), std_schedule=optax.constant_schedule(width))
    settings = strategy.default_params

    def generation(state, key):
        ask, measure, tell = jax.random.split(key, 3)
        members, state = strategy.ask(ask, state, settings)
        return strategy.tell(tell, members, jax.vmap(job.loss, (0, None))(members, measure), state, settings)[0], None

    keys = jax.random.split(key, job.budget // job.workers)
    return strategy.get_mean(jax.lax.scan(generation, strategy.init(key, x0, settings), keys)[0])


def fishtest(share, job, x0, key):
    """SPSA with the gains of Stockfish's testing framework: at the end c is `share` of a range, and a / c² is 0.002."""
    steps, upper = job.budget // job.workers, jnp.asarray(job.options["upper"], jnp.float32)

    def match(x, c, key):
        signs, up, down, games = jax.random.split(key, 4)
        signs = jax.random.rademacher(signs, x.shape)
        whole = lambda x, key: jnp.floor(jnp.clip(x, 0, upper) + jax.random.uniform(key, x.shape))
        return signs * job.loss(whole(x + c * signs, up), whole(x - c * signs, down), games)

    def step(x, k):
        c = share * upper * (steps / k) ** 0.101
        a = 0.002 * (share * upper) ** 2 * (1.1 * steps / (0.1 * steps + k)) ** 0.602
        lost = jax.vmap(match, (None, None, 0))(x, c, jax.random.split(jax.random.fold_in(key, k), job.workers))
        return jnp.clip(x - a / c * lost.sum(0), 0, upper), None

    return jnp.round(jax.lax.scan(step, x0, jnp.arange(1, steps + 1))[0])


def with_settings(solve, *grid):
    return [at_once(functools.partial(solve, *settings)) for settings in itertools.product(*grid)]


PEERS = {
    "circuit": {"Qiskit's SPSA": [in_turn(qiskit_spsa)], "Qiskit's NFT, for circuits only": [in_turn(qiskit_nft)]},
    "epidemic": {"Optuna's TPE": [in_turn(optuna_tpe)], "CMA-ES": [in_turn(cma_es)]},
    "policy": {"evosax's OpenES, hand-set": with_settings(open_es, (0.03, 0.1), (0.1, 0.3))},
    "engine": {
        "fishtest's gains at 5%": with_settings(fishtest, [0.05]),
        "fishtest's gains, hand-set": with_settings(fishtest, (0.1, 0.15, 0.2, 0.3)),
    },
}

if __name__ == "__main__":
    table = json.loads(STORE.read_text())
    for name in (name for name in JOBS if name.startswith(tuple(sys.argv[1:]) or "")):
        job = JOBS[name]()
        table[name] = {
            peer: min((figures(job, starts(job), solve(job)) for solve in solvers), key=lambda found: found["median"])
            for peer, solvers in PEERS[name.split(":")[0]].items()
        }
        print(name, table[name], flush=True)
        STORE.write_text(json.dumps(table, indent=1) + "\n")
