"""The progress bar."""

import sys
import time
from typing import Any

import numpy as np

from jspsa._engines.engine import Engine

_DELAY_SECONDS = 1.0


class ProgressBar:
    """A tqdm bar, made only once a run has gone on for a while on a terminal or in a notebook."""

    def __init__(self, engine: Engine, wanted: bool | None) -> None:
        interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._engine, self._shown = engine, interactive if wanted is None else wanted
        self._due = time.monotonic() + (0 if wanted else _DELAY_SECONDS)
        self._leave = bool(wanted)
        self._compiling = not (wanted or engine.job.on_host)
        self._bar: Any = None

    def __enter__(self) -> "ProgressBar":
        return self

    def update(self) -> None:
        engine = self._engine
        if self._compiling:  # the first chunk says nothing of how long the run is
            self._compiling, self._due = False, time.monotonic() + _DELAY_SECONDS
        if not self._shown or (time.monotonic() < self._due and (engine.running or self._bar is None)):
            return
        self._due = time.monotonic() + 0.1
        # Reading `nfev` takes every process, and each draws its bar by its own clock.
        in_steps = engine.spans_processes or engine.budget.max_evals is None
        done = engine.tick if in_steps else int(np.max(engine.look("nfev")["nfev"]))
        if self._bar is None:
            # `tqdm.auto` warns in a notebook that has no widgets; the plain bar works there too.
            from tqdm import tqdm

            total = engine.budget.most_steps if in_steps else int(engine.budget.limits.evals)
            self._bar = tqdm(total=total, initial=done, unit=" steps" if in_steps else " evals", leave=self._leave)
        self._bar.update(done - self._bar.n)

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()
