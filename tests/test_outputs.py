"""What a simulator returns is read as it was then, on any thread, and a garbled output is a failure."""

import contextlib
import itertools
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jspsa
from jspsa._losses.host_function import Reader, read_values, wait_for
from jspsa._losses.misfit import observations

POINTS = np.arange(8.0)
OUTPUTS = np.stack([POINTS, POINTS], axis=1)


@pytest.fixture(params=[0, 1, 4])
def executor(request):
    with ThreadPoolExecutor(request.param) if request.param else contextlib.nullcontext() as pool:
        yield pool


def measure(box, read=None):
    """The outputs at `POINTS`."""
    outputs, read = np.zeros((8, 2)), read or Reader(observations([0, 0]).ravel)
    told = lambda index, values, cause=None: outputs.__setitem__(index, values)
    wait_for([box.start((POINTS,), np.zeros((8, 2), np.uint32), {}, told, read)])
    return outputs


@pytest.mark.parametrize("options", [{}, {"batched": True, "max_batch": 2}])
def test_an_array_that_is_refilled_is_copied(executor, options):
    own = threading.local()

    def model(x):
        buffer = vars(own).setdefault("buffer", np.empty((*np.shape(x), 2)))
        buffer[...] = x[..., None]
        return buffer

    np.testing.assert_array_equal(measure(jspsa.blackbox(model, executor=executor, **options)), OUTPUTS)


def test_another_process_is_sent_nothing_of_jspsa():
    class Elsewhere(ThreadPoolExecutor):
        def submit(self, call):
            assert b"jspsa" not in (sent := pickle.dumps(call))
            return super().submit(pickle.loads(sent))

    with Elsewhere(1) as pool:
        np.testing.assert_array_equal(measure(jspsa.blackbox(np.abs, executor=pool), read_values), OUTPUTS)


@pytest.mark.parametrize("bad", [np.ones(1), None])
def test_a_garbled_output_is_a_failure_once_a_good_one_has_been_seen(executor, bad):
    def run(proven=True, **options):
        tries = itertools.count()
        model = lambda x: bad if x == 5 and not next(tries) else [x, x]
        return measure(jspsa.blackbox(model, executor=executor, **options), Reader(observations([0, 0]).ravel, proven))

    np.testing.assert_array_equal(run(retries=1), OUTPUTS)
    np.testing.assert_array_equal(run(catch=ValueError), np.where(OUTPUTS == 5, np.nan, OUTPUTS))
    with pytest.raises(ValueError, match="Earlier outputs were good"):
        run()


def test_a_fit_goes_on_past_a_short_output_but_not_past_a_first_one():
    calls = itertools.count()
    model = lambda x: x * np.arange(2.0 if next(calls) == 4 else 3.0)
    box, method = jspsa.blackbox(model, catch=Exception), jspsa.spsa(a=0.1, c=0.5, alpha=0)
    result = jspsa.fit(box, 1.0, [0.0, 2.0, 4.0], method, key=0, max_evals=40)
    assert result.failures == 1 and result.x == pytest.approx(2)
    with pytest.raises(ValueError, match=r"has shape \(3,\)"):
        jspsa.fit(box, 1.0, [0.0, 2.0], method, key=0, max_evals=40)


@pytest.mark.parametrize("timeout", [None, 60])
def test_scoped_settings_reach_a_simulators_thread(executor, timeout):
    seen = set()

    def model(x):
        seen.add((jnp.result_type(float).name, jax.config.jax_default_matmul_precision, jax.config.jax_disable_jit))
        return [x, x]

    box = jspsa.blackbox(model, executor=executor, timeout=timeout)
    with jax.enable_x64(True), jax.default_matmul_precision("highest"), jax.disable_jit():
        measure(box)
    assert seen == {("float64", "highest", True)}
    measure(box)
    assert seen == {("float64", "highest", True), ("float32", None, False)}
