"""From a checkpoint of format 1 to what format 2 holds."""

from typing import Any

import numpy as np

from jspsa._core.types import Tree
from jspsa._engines.engine import Engine


def migrated(notes: dict[str, Any], stored: Tree, engine: Engine, complaint: str) -> dict[str, Any]:
    """Format 1 has the values of a black box's batches, but not their points, and does not say if they are out."""
    fresh = engine.snapshot().run
    run = stored["run"] | {"reports": fresh.reports, "points": None}
    batches = {name: _batch(np.ravel(values)) for name, values in stored["told"].items() if values.size}
    return {"run": run, "limits": None, "batches": batches, "history": stored["history"], "points": {}, "asked": True}


def _batch(values: np.ndarray) -> dict[str, Any]:
    return {"wanted": np.ones(len(values), bool), "keys": None, "points": (), "values": values}
