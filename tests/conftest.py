"""Strict settings for every test: implicit rank promotion is an error, and property tests are seeded."""

import gc
import os
import signal
import threading

import jax
import pytest
from hypothesis import settings

# The tests compile hundreds of small programs and run each briefly, so optimizing their machine code does not pay.
# JAX 0.10 also still has XLA's older code generator, which takes a third of the time. test_optimized.py uses neither.
if not os.environ.get("JSPSA_TEST_OPTIMIZED"):
    quick = "--xla_cpu_use_fusion_emitters=false" if jax.__version_info__[:2] == (0, 10) else ""
    os.environ["XLA_FLAGS"] = f"--xla_backend_optimization_level=0 {quick} {os.environ.get('XLA_FLAGS', '')}"

# Tracing makes millions of objects that JAX keeps, and each full collection walks them all.
gc.set_threshold(100_000, 50, 100)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session", autouse=True)
def _reuse_equal_programs(tmp_path_factory):
    """Many tests compile the same program. The workers share a cache, which is new for each run unless one is named."""
    own = tmp_path_factory.getbasetemp()
    folder = (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "programs"
    jax.config.update("jax_compilation_cache_dir", os.environ.get("JAX_COMPILATION_CACHE_DIR", str(folder)))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture(scope="module", autouse=True)
def _forget_programs():
    """Or a worker would hold every one to the end."""
    yield
    jax.clear_caches()
    gc.collect()


@pytest.fixture
def compilations():
    """A list that grows by one for each program that XLA compiles, on any thread."""
    events = []

    def listen(name, seconds, **details):
        if name.endswith("backend_compile_duration"):
            events.append(name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def ctrl_c():
    """A function that presses Ctrl-C. A process that was started in the background ignores it by default."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
    signal.signal(signal.SIGINT, before)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keep a file's tests on one worker, where they share compiled programs."""
    for item in items:
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))
