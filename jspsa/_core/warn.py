"""Words for a user who may have made a mistake."""

import contextlib
import difflib
import inspect
import os
import warnings
from collections.abc import Collection
from typing import Any

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


def warn(message: str) -> None:
    """Warn at the line that called into this package. Python shows a warning once for each line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith((_PACKAGE, "<string>", contextlib.__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def nearest_name(name: Any, known: Collection[Any]) -> str:
    names = list(map(str, known))
    if close := difflib.get_close_matches(str(name), names, n=1, cutoff=0.5):
        return f"Did you mean `{close[0]}`?"
    return f"The names are {', '.join(f'`{name}`' for name in names[:12])}." if names else "Leave it out."
