"""How time and memory grow: `python benchmarks/scaling.py [NAME ...]`, with names from the functions below."""

import resource
import sys

import jax.numpy as jnp
import numpy as np
from hand_written import sphere, with_jspsa
from timing import in_new_process, interleaved, machine, seconds, table

import jspsa


def compile_time_here(replicates=4096, steps=1, rounds=None):
    method = jspsa.pspo(1.0, rounds=rounds) if rounds else jspsa.spsa(a=0.3, c=0.5, A=20)
    start = jnp.zeros(5)
    run = lambda: jspsa.study(sphere, start, method, key=0, replicates=replicates, steps=steps)
    print(seconds(run) - seconds(run))


def compile_time():
    """Each size in a process of its own, where it finds no program to reuse."""

    def by(name, *sizes):
        return [float(in_new_process(f"import scaling; scaling.compile_time_here({name}={n})")) for n in sizes]

    rows = [
        ["steps, 1 and 10,000", *by("steps", 1, 10**4)],
        ["replicates, 10,000 and 1,000,000", *by("replicates", 10**4, 10**6)],
        ["PSPO rounds, 8 and 512", *by("rounds", 8, 512)],
    ]
    print(table(["Compile time (s) by", "Few", "Many"], [[name, f"{a:.1f}", f"{b:.1f}"] for name, a, b in rows]))


def tenfold():
    base = {"p": 100, "replicates": 2048, "steps": 200}
    sizes = [base, *(base | {name: 10 * size} for name, size in base.items())]
    runs = [with_jspsa(sphere, a=1e-3, **size) for size in sizes]
    [run(0) for run in runs]
    times = interleaved(runs, repeats=3)
    print(
        "Ten times the",
        ", ".join(f"{name}: {t / times[0]:.1f} times the time" for name, t in zip(base, times[1:], strict=True)),
    )


def pspo():
    for p, replicates, rounds in [(5, 4096, None), (5, 4096, 8), (1000, 16, None), (1000, 64, 8)]:
        methods = [jspsa.spsa(a=0.1 / p, c=1.0, A=10), jspsa.pspo(c=1.0, rounds=rounds)]
        budget = 20_000 if rounds is None and p > 5 else 2000
        runs = [
            lambda seed, m=m, p=p, n=replicates, budget=budget: jspsa.study(
                sphere, np.zeros(p), m, key=seed, replicates=n, max_evals=budget, progress=False
            )
            for m in methods
        ]
        measurements = np.array([run(0).nfev.sum() for run in runs])
        spsa, ours = interleaved(runs, repeats=3) / measurements * 1e9
        print(f"PSPO, p={p:,}, M={rounds or p:,}: {ours:,.0f} ns a measurement, {ours / spsa:.2f} times SPSA's")


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def million_here():
    run = with_jspsa(sphere, 100, 10**6, 100, 0.03)
    took = seconds(run, 0)
    print(f"A million replicates at p=100: {took:.0f} s, {(peak_bytes() - 4e8) / 2**30:.2f} GiB beyond the result")


def million():
    """In a process of its own, so that the peak memory is this study's, with Python's and JAX's."""
    print(in_new_process("import scaling; scaling.million_here()"), end="")


if __name__ == "__main__":
    print(machine(), end="\n\n")
    for name in sys.argv[1:] or ["compile_time", "tenfold", "pspo", "million"]:
        globals()[name]()
        sys.stdout.flush()
