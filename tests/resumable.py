"""Runs with checkpoints, for tests that kill them: `python resumable.py KIND CHECKPOINT LOG`."""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jspsa

METHOD = jspsa.spsa(a=0.3, c=0.5, A=10)
START = {"w": np.array([0.0, 3.0]), "b": 2.0}


def simulate(x, seed):
    return np.sum((x["w"] - 1) ** 2) + x["b"] ** 2 + np.random.default_rng(seed).normal()


def loss(x, key):
    return jnp.sum((x["w"] - 1) ** 2) + x["b"] ** 2 + jax.random.normal(key)


def black_box(fn=simulate, **options):
    return jspsa.minimize(jspsa.blackbox(fn), START, METHOD, **{"key": 0, "steps": 60, "record": "x"} | options)


def compiled(**options):
    usual = {"loss": loss, "x0": START, "method": METHOD, "key": 0, "replicates": 9, "steps": 60}
    return jspsa.study(**usual | {"record": ("x", "fun"), "every": 4} | options)


if __name__ == "__main__":
    kind, checkpoint, log = sys.argv[1:]

    def note(text):
        with open(log, "a") as file:
            print(text, file=file)

    if kind == "black_box":
        black_box(lambda x, seed: (note(seed), time.sleep(0.002), simulate(x, seed))[-1], checkpoint=checkpoint)
    else:
        jspsa._supervise.checkpoint._LEAST_INTERVAL_SECONDS = jspsa._supervise.checkpoint._WORK_PER_SAVE = 0
        compiled(checkpoint=checkpoint, callback=lambda progress: (note(progress.nit[0]), time.sleep(0.02))[-1])
    time.sleep(60)  # so that the kill always finds it
