"""Checkpoints and saved results: resuming, faults, and files that are damaged, foreign or old."""

import collections
import errno
import hashlib
import json
import os
import random
import shutil
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import resumable
from hypothesis import given, settings
from hypothesis import strategies as st
from method_table import METHODS
from resumable import METHOD, START, black_box, compiled, simulate

import jspsa
from jspsa._compat import states as upgrade
from jspsa._storage.file import File

STORED = Path(__file__).parent / "stored"


def same(first, second):
    jax.tree.map(np.testing.assert_array_equal, first, second)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jspsa"


@pytest.mark.parametrize(("kind", "kills"), [("black_box", 3), ("compiled", 1)])
def test_a_run_killed_at_random_moments_resumes_to_the_same_result(kind, kills, path):
    log, chance = path.with_suffix(".log"), random.Random(0)
    log.touch()
    for _ in range(kills):
        lines = len(log.read_text().split()) + chance.randint(3, 10) * kills
        with subprocess.Popen([sys.executable, resumable.__file__, kind, path, log]) as process:
            while len(log.read_text().split()) < lines:
                assert process.poll() is None
                time.sleep(0.001)
            time.sleep(chance.uniform(0, 0.005))
            process.kill()
    assert jspsa.Result.load(path).nit.min() > 0
    if kind == "compiled":
        same(compiled(checkpoint=path), compiled())
        return
    seeds = log.read_text().split()
    same(black_box(lambda x, seed: (seeds.append(str(seed)), simulate(x, seed))[-1], checkpoint=path), black_box())
    assert len(set(seeds)) == 121 and len(seeds) <= 121 + 2 * kills  # only a step in flight is measured again


@pytest.mark.parametrize("run", [black_box, compiled])
def test_a_larger_budget_carries_the_run_on(run, path):
    run(steps=None, max_evals=30, checkpoint=path)
    same(run(checkpoint=path), run())
    same(run(checkpoint=path), run())


def test_a_step_that_the_budget_starved_is_taken_with_a_larger_one(path):
    def run(**options):
        return compiled(method=method, steps=None, record=None, **options)

    method = jspsa.pspo(c=1.0, tolerance=0.7, max_rounds=16)
    assert len(np.unique(run(max_evals=100, checkpoint=path).nfev)) > 1
    same(run(max_evals=250, checkpoint=path), run(max_evals=250))


def test_no_paid_measurement_is_made_again(path):
    calls = []

    def simulator(x, seed):
        if len(calls) == 11 and not path.with_suffix(".mended").exists():
            raise RuntimeError("The licence server is down.")
        calls.append(seed)
        return simulate(x, seed)

    with pytest.raises(RuntimeError):
        black_box(simulator, checkpoint=path)
    path.with_suffix(".mended").touch()
    same(black_box(simulator, checkpoint=path), black_box())
    same(black_box(simulator, checkpoint=path), black_box())
    assert len(calls) == 121


def test_a_black_box_that_kept_failing_is_tried_again(path):
    assert black_box(lambda x: np.nan, checkpoint=path).status == jspsa.Status.FAILED
    result = black_box(checkpoint=path)
    assert (result.success, result.nit, result.failures) == (True, 60, 50)


def test_ask_and_tell_resume_between_the_two_in_another_process(path):
    def make(**options):
        return jspsa.AskTell(START, METHOD, key=0, steps=60, record="x", **options)

    def measure(run):
        return [simulate(jax.tree.map(lambda leaf, i=i: leaf[i], run.ask()), seed) for i, seed in enumerate(run.seeds)]

    run = make()
    run.tell(measure(run))
    values = measure(run)
    run.save(path)
    code = f"""from resumable import *
jspsa.AskTell(START, METHOD, key=0, steps=60, record="x", checkpoint={str(path)!r}).tell({list(map(float, values))})"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parent)
    run = make(checkpoint=path)
    assert run.result().nit == 2
    while not run.done:
        run.tell(measure(run))
    same(run.result(), black_box())


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"key": 1}, "`key`"),
        ({"x0": {"w": np.array([0.0, 3.0]), "b": 2.5}}, "`x0`"),
        ({"method": jspsa.spsa(a=0.31, c=0.5, A=10)}, "`method`"),
        ({"loss": lambda x, key: 2 * resumable.loss(x, key)}, "`loss`"),
        ({"lower": -5.0}, "`lower` and `upper`"),
        ({"replicates": 8}, "`replicates`"),
    ],
)
def test_a_checkpoint_of_another_problem_is_refused(change, named, path):
    compiled(checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"another problem: it was made with a different {named}\\."):
        compiled(checkpoint=path, **change)
    assert path.read_bytes() == before


def test_files_that_are_cut_short_newer_or_something_else_are_refused(path):
    black_box(steps=2, checkpoint=path)
    good = path.read_bytes()
    black_box(steps=2).save(path)
    cases = {"cut short": good[:-1], "newer": good.replace(b"jspsa 3", b"jspsa 4", 1), "empty": b""}
    for reason, content in (
        cases | {"not written by": b"day,in_bed\n1,3\n", "holds a result": path.read_bytes()}
    ).items():
        path.write_bytes(content)
        with pytest.raises(ValueError, match=reason):
            black_box(checkpoint=path)
        assert path.read_bytes() == content


def test_a_full_disk_spoils_no_checkpoint_and_loses_no_progress(path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    def fill_the_disk(progress):
        if progress.nit == 5:
            monkeypatch.setattr(os, "fsync", full)

    with pytest.raises(OSError, match="Cannot write the checkpoint.*No space left") as caught:
        black_box(checkpoint=path, callback=fill_the_disk)
    monkeypatch.undo()
    assert caught.value.partial_result.nit == 6 and os.listdir(path.parent) == [path.name]
    same(black_box(checkpoint=path), black_box())


def test_a_folder_that_cannot_be_written_is_found_before_any_measurement(path):
    with pytest.raises(OSError, match="Cannot write the checkpoint"):
        black_box(lambda x: pytest.fail("measured"), checkpoint=path / "missing" / "run.jspsa")


@settings(max_examples=300)
@given(st.data(), st.booleans())
def test_a_damaged_file_loads_whole_or_is_refused(tmp_path_factory, data, mend_the_checksum):
    original = STORED / "v1-black-box.jspsa"
    content = bytearray(original.read_bytes())
    for _ in range(data.draw(st.integers(1, 3))):
        start = data.draw(st.integers(0, len(content)))
        patch = st.binary(max_size=8) | st.sampled_from([b"9" * 14, b"-1", b"[" * 5000, b"null"])
        content[start : start + data.draw(st.sampled_from([0, 1, 8, len(content)]))] = data.draw(patch)
    if mend_the_checksum:  # as a faulty writer would: the rest of the reader must hold too
        body = content.partition(b"\n")[2][:-32]
        content = b"jspsa 1 %d\n" % (len(body) + 32) + body
        content += hashlib.sha256(content).digest()
    path = tmp_path_factory.getbasetemp() / "damaged.jspsa"
    path.write_bytes(content)
    tracemalloc.start()
    try:
        loaded = File(path, "checkpoint").read()
    except ValueError as error:
        assert "left as it is" in str(error)
    else:
        if not mend_the_checksum:
            same(loaded, File(original, "checkpoint").read())
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 2**22 and path.read_bytes() == content


def test_a_result_is_saved_whole(path):
    Layer = collections.namedtuple("Layer", "weight activation")
    x0 = {"layers": [Layer(jnp.ones((2, 2), jnp.bfloat16), jnp.tanh)], "sizes": {3: (1.0, None)}}
    loss = lambda x: jnp.sum(x["layers"][0].activation(x["layers"][0].weight)) + x["sizes"][3][0] ** 2
    result = jspsa.study(loss, x0, METHOD, key=0, replicates=2, steps=3, record="measured", reduce=jnp.mean)
    result.save(path)
    loaded = jspsa.Result.load(path, like=x0)
    same(loaded, result)
    assert loaded.x["layers"][0].weight.dtype == jnp.bfloat16 and repr(loaded) == repr(result)
    assert jspsa.Result.load(path).x["layers"][0].keys() == {"weight", "activation"}
    with pytest.raises(ValueError, match="`like`"):
        jspsa.Result.load(path, like={"other": 1.0})


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize(("name", "run"), [("black-box", black_box), ("study", compiled)])
def test_checkpoints_of_each_format_resume_to_the_first_releases_result(name, run, version, path):
    shutil.copy(STORED / f"v{version}-{name}.jspsa", path)  # each was stopped after 8 steps
    steps = []
    result = run(checkpoint=path, callback=lambda progress: steps.append(np.max(progress.nit)))
    assert min(steps) > 8
    chex.assert_trees_all_close(result.x, jspsa.Result.load(STORED / f"v1-{name}-result.jspsa").x, atol=1e-4)


def test_a_run_of_format_1_keeps_its_normal_draws(path):
    method = optax.chain(jspsa.rdsa(0.1, 0.5), jspsa.inject_noise(0.1))
    shutil.copy(STORED / "v1-normals.jspsa", path)  # saved after two steps, with the third's points out
    as_released = [[[-1.289449, 1.442477], [-0.04139, 1.652973]], [[-0.223513, 1.094932], [-1.188512, 1.856705]]]
    for expected in as_released:
        run = jspsa.AskTell([0.0, 3.0], method, key=0, steps=9, checkpoint=path)
        np.testing.assert_allclose(points := run.ask(), expected, atol=1e-5)
        run.tell(np.sum(points**2, axis=1))


def test_a_result_of_format_1_loads():
    chex.assert_trees_all_close(jspsa.Result.load(STORED / "v1-study-result.jspsa"), compiled(), atol=1e-3)


def test_a_checkpoint_of_the_default_method_in_format_1_is_carried_on(path):
    shutil.copy(STORED / "v1-auto.jspsa", path)  # made with max_evals=200
    seeds = []
    counted = jspsa.blackbox(lambda x, seed: (seeds.append(seed), simulate(x, seed))[-1])
    result = jspsa.minimize(counted, START, key=0, max_evals=1000, checkpoint=path)
    assert (result.nfev, len(seeds)) == (1000, 1000 - 180)
    np.testing.assert_allclose([*result.x["w"], result.x["b"]], [1, 1, 0], atol=0.3)


def state_layout(method, versions):
    state = jax.eval_shape(lambda x: upgrade.as_version(method.init(x), versions), jnp.zeros(3))
    return {
        jax.tree_util.keystr(path): f"{leaf.dtype}{list(leaf.shape)}" for path, leaf in jax.tree.leaves_with_path(state)
    }


@pytest.mark.parametrize("file_format", [1, 2, 3])
def test_states_keep_the_layouts_that_each_format_stores(file_format):
    """A change here needs a new version of the state, as `auto` has. The last file has those that are new today."""
    stored = json.loads((STORED / f"v{file_format}-states.json").read_text())
    versions = upgrade.versions_in(file_format, {"states": upgrade.current()})
    assert {name: state_layout(METHODS[name].method, versions) for name in stored} == stored
