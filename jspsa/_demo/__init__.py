"""The demo: three studies, computed on the spot."""

import argparse
import importlib.util
import pathlib
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax

from jspsa._demo import epidemic, global_minimum, sphere
from jspsa._version import __version__

_PARTS = {"pspo-and-spsa": sphere, "global-minimum": global_minimum, "epidemic": epidemic}


def main(argv: Sequence[str] | None = None) -> None:
    options = _parser().parse_args(argv)
    began, devices = time.monotonic(), jax.local_devices()
    print(f"jspsa {__version__} with JAX {jax.__version__}, on {len(devices)} x {devices[0].device_kind}")
    figures = {}
    try:
        for number, (name, part) in enumerate(_PARTS.items(), 1):
            print(f"\n{number}. {part.TITLE}", flush=True)
            text, figures[name] = part.run(options.quick)
            print(text, flush=True)
    except KeyboardInterrupt:
        sys.exit("\nInterrupted.")
    print(f"\n{_save(figures, options.figures)}\nThat took {time.monotonic() - began:.0f} s, compilation included.")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m jspsa",
        description="Compare PSPO with SPSA, search for a global minimum, and calibrate an epidemic to real counts. "
        "It takes about half a minute on two CPU cores.",
    )
    parser.add_argument("--version", action="version", version=f"jspsa {__version__}")
    parser.add_argument("--quick", action="store_true", help="use fewer replicates")
    parser.add_argument(
        "--figures",
        type=pathlib.Path,
        default="jspsa-figures",
        metavar="FOLDER",
        help="where to save the figures if Matplotlib is installed (default: %(default)s)",
    )
    return parser


def _save(figures: Mapping[str, Callable[[Any], None]], folder: pathlib.Path) -> str:
    """Draw and save each figure, and say what became of them."""
    if importlib.util.find_spec("matplotlib") is None:
        return "For figures too, install Matplotlib: the `plot` extra."
    from matplotlib.figure import Figure

    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, draw in figures.items():
            figure = Figure(figsize=(9, 3.6), layout="constrained")
            draw(figure)
            figure.savefig(folder / f"{name}.png", dpi=120)
    except OSError as error:
        return f"The figures could not be saved ({error}). Name another folder with --figures."
    return f"Saved {', '.join(f'{name}.png' for name in figures)} in {folder.resolve()}"
