"""The demo, and the targets that it shows."""

import contextlib
import io
import re
import subprocess
import sys

import numpy as np
import pytest

import jspsa
from jspsa import _demo

pytestmark = pytest.mark.xdist_group("demo")


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """What a quick run prints, and the folder that it ran in."""
    folder, output = tmp_path_factory.mktemp("demo"), io.StringIO()
    with contextlib.chdir(folder), contextlib.redirect_stdout(output):
        _demo.main(["--quick"])
    return output.getvalue(), folder


def numbers(demo, label):
    """Those that follow `label` at the start of a line."""
    rest = re.search(rf"^{re.escape(label)}(.*)", demo[0], re.MULTILINE)[1]
    return [float(number) for number in re.findall(r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?", rest)]


def test_pspo_needs_fewer_steps_than_spsa(demo):
    assert numbers(demo, "5 steps")[0] < numbers(demo, "30 steps")[2]


def test_spsa_ends_at_maryak_and_chins_minima_as_often_as_an_independent_implementation(demo):
    # Its shares and its mean are of 100,000 runs. The demo's 2,000 final losses have a standard deviation of 1.25.
    for label, share in (("-20.00 (global)", 0.262), ("-18.05", 0.584), ("-16.09", 0.154)):
        assert abs(numbers(demo, label)[0] / 100 - share) < 3.5 * np.sqrt(share * (1 - share) / 2000)
    assert abs(numbers(demo, "The mean is")[0] + 18.25) < 3.5 * 1.25 / np.sqrt(2000)


def test_every_calibration_fits_the_real_counts(demo):
    assert max(numbers(demo, "RMSE of the mean curve, boys")) < 25


def test_the_fit_has_the_errors_of_one_outbreak(demo):
    # Outbreaks of this model, each fitted on its own, give infection rates with a standard deviation of 0.24.
    _, _, low, high = numbers(demo, "Infection")
    assert low < numbers(demo, "infection rate, per day")[0] < high
    assert (high - low) / 3.92 == pytest.approx(0.24, rel=0.35)


def test_the_figures_are_where_it_says(demo):
    text, folder = demo
    assert str((folder / "jspsa-figures").resolve()) in text
    assert [path.read_bytes()[1:4] for path in (folder / "jspsa-figures").iterdir()] == [b"PNG"] * 3


def test_figures_that_cannot_be_saved_are_explained(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    assert "--figures" in _demo._save({}, tmp_path / "file")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "`plot` extra" in _demo._save({}, tmp_path / "figures")
    assert not (tmp_path / "figures").exists()


def test_version_and_help(capsys):
    said = subprocess.run([sys.executable, "-m", "jspsa", "--version"], capture_output=True, text=True, check=True)
    assert said.stdout == f"jspsa {jspsa.__version__}\n"
    with pytest.raises(SystemExit):
        _demo.main(["--help"])
    assert "--quick" in capsys.readouterr().out
