"""Files of format 3 open whole. They were written by running this file, which must not be done again."""

import shutil

import chex
import pytest
from resumable import START, black_box, compiled
from test_format_2 import DAYS, STORED, tell

import jspsa

RUNS = {
    "auto": {"method": jspsa.auto(40, workers=4)},
    "surrogate": {"method": jspsa.surrogate(40, workers=8)},
    "fit": {"data": {"cases": 1 + DAYS**2}, "sigma": 0.5},
}


def ask_tell(name, path):
    return jspsa.AskTell(START, checkpoint=path, key=0, max_evals=40, record="points", lower={"b": 0.1}, **RUNS[name])


@pytest.mark.parametrize("name", RUNS)
def test_a_run_opens_as_it_was_left(name, tmp_path):
    run = ask_tell(name, shutil.copy(STORED / f"v3-{name}.jspsa", tmp_path))
    now, before = run.result(), jspsa.Result.load(STORED / f"v3-{name}-result.jspsa")
    chex.assert_trees_all_close(*((r.x, r.nit, r.nfev, r.points) for r in (now, before)))
    assert run.waiting[0] == 1 and run.ask()["b"][0] == before.points["x"]["b"][-1] and before.nit == 2
    if name != "auto":
        chex.assert_trees_all_close(now.x_interval(), before.x_interval(), rtol=1e-3)


if __name__ == "__main__":
    for name, run in [("black-box", black_box), ("study", compiled)]:  # test_checkpoints.py resumes these
        run(checkpoint=STORED / f"v3-{name}.jspsa", callback=lambda progress: progress.nit.max() >= 8)
    for name in RUNS:
        run = ask_tell(name, STORED / f"v3-{name}.jspsa")
        while run.result().nit < 2:
            tell(run, run.waiting)
        tell(run, [0])
        run.result().save(STORED / f"v3-{name}-result.jspsa")
