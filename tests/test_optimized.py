"""The other tests turn XLA's optimizer off. These run again as users run them, in a process of their own.

`JSPSA_TEST_OPTIMIZED=1 make test` runs all of them so.
"""

import os
import subprocess
import sys
from pathlib import Path

# One of each kind of step: signs, normals, matrices, gated batches, and the default.
METHODS = ["spsa", "global_spsa", "spsa2", "pspo", "auto"]
TESTS = [
    *(f"test_conformance.py::test_passes_the_public_checks[{name}]" for name in METHODS),
    "test_spsa.py::test_spsa_follows_a_numpy_loop_that_is_fed_the_same_perturbations",
    "test_drivers.py::test_a_replicate_depends_on_the_key_and_its_index_alone",
    "test_batching.py::test_the_interpreter_gives_what_vmap_gives[random_bits--1-None]",
]


def test_the_tuned_loop_is_right_with_the_optimizer_on():
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *TESTS]
    environment = os.environ | {"XLA_FLAGS": "", "JSPSA_TEST_OPTIMIZED": "1"}
    done = subprocess.run(command, cwd=Path(__file__).parent, env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and f"{len(TESTS)} passed" in done.stdout, done.stdout
