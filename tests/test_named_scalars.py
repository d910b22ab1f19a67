"""Many named scalars are held as vectors on the host, and nothing that a user or a file sees shows it."""

import collections

import chex
import jax
import numpy as np
import optax
import pytest

import jspsa
from jspsa._core.keys import Seed
from jspsa._core.packing import Packed, unpacked
from jspsa._problem import prepare

START = collections.OrderedDict(z=1.0, y=2.0, w=np.ones(2), n=3.0, more={"a": 1.0, "b": np.float32(2), "c": 0.5})
OPTIONS = {"key": 0, "steps": 6, "record": ("x", "gradient", "points"), "upper": {"z": 1.0}}
OPTIONS |= {"log": {"y": True}, "scale": {"more": 0.5}}
SPSA = jspsa.spsa(a=0.02, c=0.1)


def bowl(x):
    assert list(x) == ["z", "y", "w", "n", "more"] and np.shape(x["z"]) == () and x["more"]["b"].dtype == np.float32
    return sum(np.sum((leaf - 2.5) ** 2) for leaf in jax.tree.leaves(x))


def test_packed_scalars_get_the_signs_that_they_would_alone():
    x, seed = [np.float32(0)] * 40 + [np.zeros((3, 20), np.float32), np.float32(0)], Seed.of(jax.random.key(1))
    chex.assert_trees_all_equal(*jax.jit(lambda: (unpacked(seed.signs(Packed.of(x), 3)), seed.signs(x, 3)))())


def test_the_run_and_its_file_are_those_of_the_leaves(tmp_path, monkeypatch):
    run = lambda **options: jspsa.minimize(jspsa.blackbox(bowl), START, SPSA, **OPTIONS | options)
    with monkeypatch.context() as patch:
        patch.setattr(prepare, "_MANY_SCALARS", 100)
        expected = run()
        run(checkpoint=tmp_path / "run", callback=lambda progress: progress.nit == 3, final_evals=0)
    for result in (run(), run(checkpoint=tmp_path / "run", callback=lambda progress: bowl(progress.x) < 0)):
        chex.assert_trees_all_close(result, expected, rtol=1e-6)
        assert (result.message, result.method) == (expected.message, "spsa")
    chex.assert_trees_all_close(jspsa.Result.load(tmp_path / "run", like=START).x, expected.x, rtol=1e-6)


def test_the_program_does_not_grow_with_the_names():
    def arrays(count, method):
        run = jspsa.AskTell({f"x{index}": 0.0 for index in range(count)}, method, key=0, steps=1, lower=-1)
        assert len(run.ask()) == count
        return len(jax.tree.leaves(run._engine.job.init.result)), len(jax.tree.leaves(run._engine.job.space))

    assert arrays(1000, jspsa.spsa(a=0.1, c=0.1)) == arrays(1, jspsa.spsa(a=0.1, c=0.1))


def test_a_method_that_knows_the_names_still_has_them():
    start = dict.fromkeys("abcde", 0.0)
    method = optax.chain(
        jspsa.estimate_gradient(0.1), optax.sgd(0.1), optax.masked(optax.scale(0), lambda x: {n: n != "c" for n in x})
    )
    result = jspsa.minimize(jspsa.blackbox(lambda x: x["c"]), start, method, key=0, steps=1)
    assert result.x == pytest.approx(start | {"c": -0.1})


def test_a_warning_names_the_scalar():
    with pytest.warns(UserWarning, match=r"params\['e'\]"):
        jspsa.AskTell(dict.fromkeys("abcd", 0.0) | {"e": 1e30}, SPSA, key=0, steps=1)
