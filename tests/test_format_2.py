"""Files of format 2 open whole. They were written by running this file, which must not be done again."""

import shutil
from pathlib import Path

import chex
import numpy as np
import pytest
from resumable import METHOD, START, black_box, compiled, simulate

import jspsa

STORED = Path(__file__).parent / "stored"
DAYS = np.arange(6.0)
RUNS = {
    "spsa": {"method": METHOD},
    "auto": {"method": jspsa.auto(100, workers=4)},
    "fit": {"data": {"cases": 1 + DAYS**2}, "sigma": 0.5},
}


def ask_tell(name, path):
    options = {"key": 0, "max_evals": 100, "record": ("x", "points"), "lower": {"b": 0.1}, "log": {"b": True}}
    return jspsa.AskTell(START, checkpoint=path, **options, **RUNS[name])


def tell(run, indices):
    for index in indices:
        x = {name: leaf[index] for name, leaf in run.ask().items()}
        outputs = {"cases": x["b"] + x["w"][0] * DAYS + x["w"][1] * DAYS**2}
        run.tell(outputs if run.result().fitted is not None else simulate(x, run.seeds[index]), index)


@pytest.mark.parametrize("name", RUNS)
def test_a_batch_that_is_partly_told_stays_out(name, tmp_path):
    path = shutil.copy(STORED / f"v2-{name}.jspsa", tmp_path)
    run, before = ask_tell(name, path), jspsa.Result.load(STORED / f"v2-{name}-result.jspsa")
    chex.assert_trees_all_close((run.result().x, run.result().history), (before.x, before.history))
    assert run.result().to_pandas().equals(before.to_pandas()) and len(before.to_pandas()) == before.nfev > 2
    assert run.waiting[0] == 1 and run.ask()["b"][0] == before.points["x"]["b"][-1]
    tell(run, run.waiting)
    if name == "auto":  # today's probes are others, so those four are counted and kept, and the step is made anew
        assert run.result().nfev == before.nfev + 3 == len(run.result().to_pandas())
        tell(run, run.waiting)
    assert run.result().nit == before.nit + 1


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_loads_as_the_result_that_was_saved_beside_it(name):
    loaded, saved = (jspsa.Result.load(STORED / f"v2-{name}{kind}.jspsa") for kind in ("", "-result"))
    chex.assert_trees_all_close(*((r.x, r.nit, r.nfev, r.history, r.points["x"]) for r in (loaded, saved)))


def bounded(path):
    """In float32 the nearest number to 0.1 is above it, and that was the bound then."""
    return jspsa.AskTell(np.float32([0.1, 0]), jspsa.spsa(0.1, 0.05), key=0, steps=9, upper=0.1, checkpoint=path)


def test_a_run_whose_bounds_were_rounded_outwards_goes_on(tmp_path):
    run = bounded(shutil.copy(STORED / "v2-bounded.jspsa", tmp_path))
    assert run.waiting == [1]
    run.tell(2.0, 1)
    assert (run.result().nit, run.result().nfev) == (1, 2) and run.ask().astype(float).max() <= 0.1


if __name__ == "__main__":
    run = bounded(STORED / "v2-bounded.jspsa")
    run.tell(run.ask()[0].sum(), 0)
    for name, run in [("black-box", black_box), ("study", compiled)]:  # test_checkpoints.py resumes these
        run(checkpoint=STORED / f"v2-{name}.jspsa", callback=lambda progress: np.max(progress.nit) >= 8)
    for name in RUNS:
        run = ask_tell(name, STORED / f"v2-{name}.jspsa")
        while run.result().nit < 2:
            tell(run, run.waiting)
        tell(run, [0])
        run.result().save(STORED / f"v2-{name}-result.jspsa")
