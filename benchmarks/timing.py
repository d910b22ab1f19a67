"""What the speed benchmarks share."""

import importlib.metadata
import os
import platform
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np


def seconds(function, *arguments):
    start = time.perf_counter()
    jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start


def interleaved(functions, repeats=5):
    """The median time of each `function(seed)`. They take turns, so that a busy moment costs them alike."""
    return np.median([[seconds(function, seed + 1) for function in functions] for seed in range(repeats)], axis=0)


def in_new_process(code):
    """What `code` prints."""
    return subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parent, text=True)


def machine(*packages):
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("jax", *packages))
    device = f"{jax.devices()[0].device_kind} ({platform.machine()}, {os.cpu_count()} cores)"
    return f"{device}, Python {platform.python_version()}, {versions}"


def table(header, rows):
    """A Markdown table."""
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])
