"""What a study costs an H100, read from the program that XLA's GPU compiler makes. It needs no GPU.

`make gpu-counts` runs `counts`, `compiles` and `memory`, which give counts and no time. On a machine with a GPU,
`make gpu-times` runs `times`, for the same rows.
"""

import functools
import math
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from hand_written import by_hand, sphere
from jax.experimental import topologies
from timing import interleaved, machine, table

import jspsa
from jspsa import estimators
from jspsa._batching.jaxprs import nested
from jspsa._batching.layout import TURN
from jspsa._batching.turns import UNROLL
from jspsa._measuring.method import bind

MEMORY = 84978434048
H100 = f"""
gpu_device_info {{
  threads_per_block_limit: 1024  threads_per_warp: 32  threads_per_core_limit: 2048  core_count: 132  fpus_per_core: 128
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448  shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_core_limit: 65536  registers_per_block_limit: 65536  cuda_compute_capability {{ major: 9 }}
  memory_bandwidth: 3352320000000  l2_cache_size: 52428800  clock_rate_ghz: 1.98  device_memory_size: {MEMORY}
}}
platform_name: "CUDA"  dnn_version_info {{ major: 9 minor: 10 }}  device_description_str: "NVIDIA H100 80GB HBM3"
"""
STEPS, WORKLOADS = 500, [(5, 4096), (100, 2**17)]
GAINS = {"a": 0.03, "c": 0.5, "A": 20}
COUNTED = {
    "spsa": jspsa.spsa(**GAINS),
    "auto": jspsa.auto(2 * STEPS),
    "rdsa": jspsa.rdsa(**GAINS),
    "fdsa": jspsa.fdsa(**GAINS),
    "global_spsa": jspsa.global_spsa(q=0.01, **GAINS),
    "smoothed_sa": jspsa.smoothed_sa(0.03, 0.5),
    "calibrated_spsa": jspsa.calibrated_spsa(2 * STEPS),
    "spsa, block_by_loss": optax.chain(jspsa.spsa(**GAINS), jspsa.block_by_loss()),
    "estimate_gradient, adam": optax.chain(jspsa.estimate_gradient(0.5), optax.adam(0.01)),
    "pspo": jspsa.pspo(c=1.0, rounds=8),
}
OTHERS = {
    "spsa2": jspsa.spsa2(**GAINS),
    "fdsa2": jspsa.fdsa2(**GAINS),
    "low_rank": jspsa.spsa(estimator=estimators.low_rank(2), **GAINS),
    "qnspsa": jspsa.qnspsa(0.2, 0.1, lambda x, y: jnp.prod(jnp.cos((x - y) / 2) ** 2)),
    "tuning_free": jspsa.tuning_free(20),
    "random_search": jspsa.random_search(0.5),
    "nelder_mead": jspsa.nelder_mead(1.0),
    "genetic": jspsa.genetic(3.0),
    "yakowitz": jspsa.yakowitz(a=0.3, c=0.3, spread=2.0),
    "surrogate": jspsa.surrogate(60),
}
NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "fusion-start"}


def loss(x, key):
    return sphere(x, key) + jnp.arctan2(x[0], 3.0)  # an operation of its own, by which to find the measurements


def study(method, p, replicates, function=loss, **options):
    options = {"method": method, "replicates": replicates, "steps": STEPS, "progress": False} | options
    return lambda key, devices: jspsa.study(function, jnp.zeros(p), key=key, devices=devices, **options)


def for_gpu(function):
    """The trace of `function(key, devices)`, and its program."""
    jax.devices()  # loads the compiler
    devices = topologies.get_topology_desc("h100", "cuda", target_config=H100, topology="1x1x1").devices
    key = jax.ShapeDtypeStruct(
        (), jax.random.key(0).dtype, sharding=jax.NamedSharding(jax.sharding.Mesh(devices, "all"), jax.P())
    )
    traced = jax.jit(lambda key: function(key, devices)).trace(key)
    return traced.jaxpr, traced.lower().compile()


class Listing:
    """The text of a compiled program."""

    def __init__(self, text):
        self.bodies = dict(re.findall(r"^(?:ENTRY )?(%[\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))
        self.entry = re.search(r"^ENTRY (%[\w.-]+)", text, re.M)[1]

    def called(self, text):
        return [name for name in re.findall(r"%[\w.-]+", text) if name in self.bodies]

    def measures(self, name):
        return " atan2(" in self.bodies[name] or any(map(self.measures, set(self.called(self.bodies[name]))))

    def step(self):
        """The kernels, waits and bytes of a step, with its share of what is done once in a turn."""
        self.loops = []
        self.cost(self.entry)
        steps = [(cost, 1) for cost, holds, _ in self.loops if not holds]
        turns = [(cost, TURN) for cost, holds, known in self.loops if holds in ([TURN], [TURN // UNROLL]) and not known]
        cost, length = max(turns or steps, key=lambda loop: loop[0].tolist())
        return cost / length

    def cost(self, name, holds=None):
        """A branch counts as its cheaper side, and a loop of unknown length as one pass and a wait."""
        lines = re.findall(r"(%[\w.-]+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(.*)", self.bodies[name])
        shapes, total = {line[0]: line[1] for line in lines}, np.zeros(3)
        for own, _, kind, operands, rest in lines:
            called = self.called(rest)
            if kind == "while":
                known, inner = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest), []
                once = self.cost(called[1], inner) + (0 if known else self.cost(called[0]) + [0, 1, 0])
                length = int(known[1]) if known else 1
                if self.measures(called[1]):
                    self.loops.append((once, inner, known))
                    (holds if holds is not None else []).append(length)
                total += once * length
            elif kind in ("conditional", "call"):
                total += np.add(min(self.cost(side).tolist() for side in called), [0, kind == "conditional", 0])
            elif kind == "fusion-done":  # a copy
                total += [1, 0, 2 * size(shapes[own])]
            elif kind not in NO_KERNEL:
                by_row = bool(called) and " dynamic-slice(" in self.bodies[called[0]]
                read = sum(size(shapes[operand], by_row) for operand in re.findall(r"%[\w.-]+", operands))
                total += [1, 0, size(shapes[own]) + read]
        return total


def size(shapes, by_row=False):
    """In bytes. Of an array with a row for each step, a kernel that slices reads only one."""
    total = 0
    for bits, axes in re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shapes):
        axes = [int(length) for length in axes.split(",") if length]
        total += int(bits or 8) // 8 * math.prod(axes[1:] if by_row and axes[:1] == [STEPS] else axes)
    return total


def sure_measurements(method, p):
    """Those that every step makes."""
    found = []

    def step(x, key):
        objective = bind(x, loss)
        method.update(None, method.init(x), x, value_fn=objective, key=key)
        found.append(objective.ledger.fixed_cost)

    jax.eval_shape(step, jnp.zeros(p), jax.random.key(0))
    return found[0]


def runs(p, replicates, names):
    """Functions of a key and the devices. Each returns the parameters alone, as the hand-written loop does."""
    hand = by_hand(loss, p, replicates, STEPS, GAINS["a"])
    ours = {f"`{name}`": study(COUNTED[name], p, replicates) for name in names}
    only_x = lambda run: lambda key, devices: run(key, devices).x
    return {"by hand": lambda key, devices: hand(jax.random.bits(key))} | {name: only_x(ours[name]) for name in ours}


def counts(names=COUNTED):
    """For two measurements of every replicate, of those that each step is sure to make."""
    rows = {}
    for p, replicates in WORKLOADS:
        for name, run in runs(p, replicates, names).items():
            jaxpr, program = for_gpu(run)
            measured = [e for outer in jaxpr.eqns for e in nested(outer) if e.primitive.name == "atan2"]
            tile = max(max(equation.outvars[0].aval.shape) for equation in measured)
            pairs = sure_measurements(COUNTED.get(name.strip("`"), COUNTED["spsa"]), p) / 2 * tile / replicates
            kernels, waits, moved = Listing(program.as_text()).step() / pairs
            cells = f"{kernels:.1f}", f"{waits:.2f}", f"{moved / (4 * p * replicates):.1f}"
            rows.setdefault(name, []).append(cells)
    rows = [[name, *map("; ".join, zip(*cells, strict=True))] for name, cells in rows.items()]
    print(
        table(["At p = 5; at p = 100", "Kernels", "Waits", "Bytes over the parameters'"], rows), end="\n\n", flush=True
    )


def compiles():
    """The methods that `counts` leaves out, a history, and a fit."""
    outputs = lambda x, key: x + jax.random.normal(key, x.shape)
    programs = {name: study(method, 5, 64, steps=20) for name, method in OTHERS.items()}
    programs["a history"] = study(COUNTED["spsa"], 5, 64, record=("x", "fun"))
    programs["gauss_newton"] = study(jspsa.gauss_newton(200), 5, 64, jspsa.misfit(outputs, np.ones(5)), steps=None)
    programs["fit"] = lambda key, devices: jspsa.fit(outputs, np.ones(5), jnp.zeros(5), key=key, max_evals=200)
    by_example = jspsa.grad(lambda w, rows: jnp.mean(jnp.tanh(rows @ w) ** 2), 0.01, estimators.per_example("rows"))
    programs["per_example"] = lambda key, devices: by_example(jnp.ones((5, 3)), key=key, rows=jnp.ones((8, 5)))
    root, x = jspsa.adaptive_jacobian(a=0.5, c=0.5), jnp.ones(5)
    programs["adaptive_jacobian"] = lambda key, devices: root.update(x, root.init(x), x, residual_fn=jnp.sin, key=key)
    for name, program in programs.items():
        assert "callback" not in " ".join(re.findall(r'custom_call_target="(.*?)"', for_gpu(program)[1].as_text()))
        print(f"{name} compiles, with no call to the host", flush=True)


def memory():
    for name in ("spsa", "auto", "pspo"):
        used = for_gpu(study(COUNTED[name], 100, 10**6))[1].memory_analysis()
        total = used.argument_size_in_bytes + used.output_size_in_bytes + used.temp_size_in_bytes
        assert 0 < total < MEMORY
        print(
            f"A million replicates of {name} at p = 100 need {total / 2**30:.1f} GiB of {MEMORY / 2**30:.0f}",
            flush=True,
        )


def times(names=COUNTED):
    """On the device that JAX finds, for two measurements of one replicate."""
    rows = {name: [f"`{name}`"] for name in names}
    for p, replicates in WORKLOADS:
        hand = by_hand(loss, p, replicates, STEPS, GAINS["a"])
        hand(0)
        for name, row in rows.items():
            run = functools.partial(study(COUNTED[name], p, replicates, steps=None, max_evals=2 * STEPS), devices=None)
            pairs = [replicates * STEPS, np.sum(run(0).nfev) / 2]
            theirs, ours = interleaved([hand, lambda seed, run=run: run(seed).x]) / pairs * 1e9
            row += [f"{ours:.3g}", f"{theirs / ours:.2f}"]
    print(machine(), table(["Method", "p = 5 (ns)", "Ratio", "p = 100 (ns)", "Ratio"], rows.values()), sep="\n\n")


if __name__ == "__main__":
    for section in sys.argv[1:] or ["counts", "compiles", "memory"]:
        globals()[section]()
