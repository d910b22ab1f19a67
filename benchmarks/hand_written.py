"""`study` against the SPSA loop that a JAX user writes by hand: `python benchmarks/hand_written.py [NAME ...]`.

The names are `losses`, `methods`, `first_call` and `limit`. Warm runs take turns in one process.
"""

import ctypes
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from timing import in_new_process, interleaved, machine, seconds, table

import jspsa

DESIGN = np.random.default_rng(0).normal(size=(64, 20)).astype(np.float32) / 8
MATRIX = np.random.default_rng(1).normal(size=(200, 200)).astype(np.float32) / 14


def maryak_chin(x, key):
    return jnp.sum(x**2) / (2 * x.size) - 4 * x.size * jnp.prod(jnp.cos(x))


def sphere(x, key):
    return jnp.sum((x - 1) ** 2) + 3 * jax.random.normal(key)


def valley(x, key):
    return 0.02 * jnp.sum((x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2) + jax.random.normal(key)


def least_squares(x, key):
    return jnp.sum((DESIGN @ x - 1) ** 2) + jax.random.normal(key)


def noisy_inputs(x, key):
    return jnp.sum((x - 1 + 0.1 * jax.random.normal(key, x.shape)) ** 2)


def time_loop(x, key):
    def advance(level, key):
        level = 0.9 * level + x[0] + 0.1 * jax.random.normal(key)
        return level, (level - x[1]) ** 2

    return 0.01 * jnp.mean(jax.lax.scan(advance, 0.0, jax.random.split(key, 10))[1])


def dense_quadratic(x, key):
    residual = MATRIX @ (x - 1)
    return residual @ residual + jax.random.normal(key)


def perceptron(x, key):
    hidden = jnp.tanh(DESIGN @ x[:320].reshape(20, 16))
    return jnp.mean((hidden @ x[320:] / 16 - 1) ** 2) + jax.random.normal(key)


# loss, p, replicates, steps, a
STANDARD = [
    (maryak_chin, 5, 4096, 500, 0.5),
    (sphere, 5, 4096, 500, 0.3),
    (sphere, 100, 1024, 500, 0.03),
    (sphere, 10_000, 64, 200, 3e-4),
]
OTHERS = [
    (sphere, 2, 50_000, 100, 0.3),
    (sphere, 1000, 256, 200, 3e-3),
    (valley, 20, 2048, 300, 0.03),
    (least_squares, 20, 2048, 300, 0.03),
    (noisy_inputs, 50, 512, 300, 0.03),
    (time_loop, 2, 4096, 100, 0.1),
]
HEAVY = [(dense_quadratic, 200, 512, 100, 3e-3), (perceptron, 336, 512, 100, 3e-3)]


def by_hand(loss, p, replicates, steps, a, A=20):
    def run(key):
        def step(x, inputs):
            k, key = inputs
            draw, plus, minus = jax.random.split(key, 3)
            delta = jax.random.rademacher(draw, (p,), jnp.float32)
            c_k = 0.5 / (k + 1) ** 0.101
            g = (loss(x + c_k * delta, plus) - loss(x - c_k * delta, minus)) / (2 * c_k) * delta
            return x - a / (k + 1 + A) ** 0.602 * g, None

        return jax.lax.scan(step, jnp.full(p, 2.0), (jnp.arange(float(steps)), jax.random.split(key, steps)))[0]

    compiled = jax.jit(lambda key: jax.vmap(run)(jax.random.split(key, replicates)))
    return lambda seed: compiled(jax.random.key(seed))


def with_jspsa(loss, p, replicates, steps, a, A=20):
    method, x0 = jspsa.spsa(a=a, c=0.5, A=A), jnp.full(p, 2.0)
    return lambda seed: jspsa.study(loss, x0, method, key=seed, replicates=replicates, steps=steps, progress=False).x


def in_c(p, replicates, steps, a, A=20):
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("limit.c"), f"{folder}/limit.so"
        flags = "-O3 -march=native -ffast-math -fopenmp -fPIC".split()
        # Linking apart, without -ffast-math, leaves the process's floating-point mode alone.
        subprocess.run(["gcc", *flags, "-c", source, "-o", f"{folder}/limit.o"], check=True)
        subprocess.run(["gcc", "-shared", "-fopenmp", f"{folder}/limit.o", "-o", built, "-lm"], check=True)
        os.environ["OMP_WAIT_POLICY"] = "passive"  # idle threads must not spin while the others are timed
        library = ctypes.CDLL(built)
    k = np.arange(steps)
    a_k, c_k = np.float32([a / (k + 1 + A) ** 0.602, 0.5 / (k + 1) ** 0.101])

    def run(seed):
        out = np.empty((replicates, p), np.float32)
        library.spsa(out.ctypes, p, replicates, steps, a_k.ctypes, c_k.ctypes, seed)
        return out

    return run


def compare(loss, p, replicates, steps, a):
    """Nanoseconds for one step of one replicate: by hand, and with jspsa."""
    runs = [make(loss, p, replicates, steps, a) for make in (by_hand, with_jspsa)]
    theirs, ours = (np.mean((np.asarray(run(0)) - 1) ** 2) for run in runs)
    assert abs(ours / theirs - 1) < 0.15, f"not the same work: mean square {ours:.4g} against {theirs:.4g}"
    return interleaved(runs) / (replicates * steps) * 1e9


def report(workloads):
    rows, ratios = [], []
    for workload in workloads:
        hand, ours = compare(*workload)
        loss, p, replicates = workload[:3]
        rows.append([loss.__name__, f"{p:,}", f"{replicates:,}", f"{hand:,.0f}", f"{ours:,.0f}", f"{hand / ours:.1f}"])
        ratios.append(hand / ours)
    print(table(["Loss", "p", "Replicates", "By hand (ns)", "jspsa (ns)", "Ratio"], rows))
    print(f"\nGeometric mean {np.exp(np.mean(np.log(ratios))):.1f}, least {min(ratios):.1f}\n", flush=True)


def losses():
    for workloads in (STANDARD, OTHERS, HEAVY):
        report(workloads)


def limit():
    """Against C on the noisy sphere, in runs long enough to hide the call."""
    for workload in [(100, 1024, 4000, 0.03), (1000, 256, 2000, 3e-3)] if shutil.which("gcc") else []:
        runs = in_c(*workload), with_jspsa(sphere, *workload)
        theirs, ours = (np.mean((np.asarray(run(0)) - 1) ** 2) for run in runs)
        assert abs(ours / theirs - 1) < 0.15, f"not the same work: mean square {ours:.4g} against {theirs:.4g}"
        theirs, ours = interleaved(runs)
        print(f"At p = {workload[0]:,}, C is {ours / theirs:.1f} times as fast", flush=True)


# Each from the step gain and the budget.
METHODS = {
    "spsa": lambda a, budget: jspsa.spsa(a, 0.5, A=20),
    "auto": lambda a, budget: jspsa.auto(budget),
    "rdsa": lambda a, budget: jspsa.rdsa(a, 0.5, A=20),
    "global_spsa": lambda a, budget: jspsa.global_spsa(a, 0.5, 0.01, A=20),
    "spsa2": lambda a, budget: jspsa.spsa2(a, 0.5, A=20),
    "gauss_newton": lambda a, budget: jspsa.gauss_newton(budget),
}
WITH_MATRICES = ("spsa2", "gauss_newton")


def noisy_outputs(x, key):
    return x + jax.random.normal(key)


def with_method(name, p, replicates, budget, a):
    options = {"replicates": replicates, "max_evals": budget, "progress": False}
    loss = jspsa.misfit(noisy_outputs, np.ones(p)) if name == "gauss_newton" else sphere
    return lambda seed: jspsa.study(loss, jnp.full(p, 2.0), METHODS[name](a, budget), key=seed, **options)


def methods():
    """Each method on the noisy sphere, for one measurement."""
    rows = {name: [f"`{name}`"] for name in METHODS}
    for _, p, replicates, steps, a in STANDARD[1:3]:
        hand = by_hand(sphere, p, replicates, steps, a)
        hand(0)
        for name, row in rows.items():
            # At full size, decomposing matrices would take many minutes.
            size = (max(replicates // p**2, 2) if name in WITH_MATRICES else replicates, 2 * steps)
            run = with_method(name, p, *size, a)
            result = run(0)
            assert np.median(np.sum((result.x - 1) ** 2, axis=1)) < p, f"{name} did not descend"
            times = interleaved([hand, lambda seed, run=run: run(seed).x], repeats=3)
            theirs, ours = times / [2 * replicates * steps, int(result.nfev.sum())] * 1e9
            row += [f"{ours:,.0f}", f"{theirs / ours:.{1 if theirs > ours else 3}f}"]
    print(table(["Method", "p = 5 (ns)", "Ratio", "p = 100 (ns)", "Ratio"], rows.values()), end="\n\n", flush=True)


def cold_calls(name):
    """Print the seconds for the first call in this process, and for one with another budget."""
    jnp.zeros(1).block_until_ready()  # starting the backend is no part of either
    for steps in (500, 600):
        run = by_hand(sphere, 5, 256, steps, 0.3) if name == "by hand" else with_method(name, 5, 256, 2 * steps, 0.3)
        print(seconds(lambda run=run: np.asarray(getattr(end := run(0), "x", end))))


def first_call():
    names = ["by hand", "spsa", "auto", *WITH_MATRICES]
    code = "import hand_written; hand_written.cold_calls({!r})"
    times = np.median([[np.float64(in_new_process(code.format(name)).split()) for name in names] for _ in range(3)], 0)
    rows = [
        [name if name == "by hand" else f"`{name}`", f"{first:.1f}", f"{first / times[0, 0]:.1f}", f"{again:.2f}"]
        for name, (first, again) in zip(names, times, strict=True)
    ]
    print(table(["Method", "First call (s)", "Times by hand", "With a new budget (s)"], rows))


if __name__ == "__main__":
    print(machine(), end="\n\n")
    for section in sys.argv[1:] or ["losses", "methods", "first_call", "limit"]:
        globals()[section]()
