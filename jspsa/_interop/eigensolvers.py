"""What is known of the energy functions of Qiskit's eigensolvers, which tell an optimizer nothing of themselves."""

import hashlib
import inspect
from pathlib import Path
from typing import Any

import numpy as np

from jspsa._core.checks import warn
from jspsa._core.types import Loss, PathLike
from jspsa._problem.job import fixed_path
from jspsa._results.result import Result
from jspsa._supervise.checkpoint import stored_notes

# The modules whose energy is known to be right for a stack of points. They tell only Qiskit's own SPSA so.
_TAKE_STACKS = ("qiskit_algorithms.minimum_eigensolvers.vqe", "qiskit_algorithms.minimum_eigensolvers.sampling_vqe")
# It takes one too, but reports the lowest point's energy less the first point's penalty.
_VQD = "qiskit_algorithms.eigensolvers.vqd"


def group_size(fun: Loss, asked: int | None) -> int | None:
    """The most points for one call of `fun`, or None for any number."""
    module = getattr(fun, "__module__", None)
    if module == _VQD and asked not in (None, 1):
        warn("VQD reports a wrong eigenvalue when it is given several points, so `max_evals_grouped` is not used.")
        return 1
    return asked or (None if module in _TAKE_STACKS else 1)


def subject_of(fun: Loss) -> str:
    """A digest of the Hamiltonian that `fun` measures, and of which of its states is sought. Empty if unknown."""
    from qiskit.quantum_info import Pauli, SparsePauliOp

    variables = _variables(fun)
    if not isinstance(operator := variables.get("operator"), Pauli | SparsePauliOp):
        return ""
    # One that is computed again may differ in its last digits, and in the order of its terms.
    terms = sorted(f"{label} {weight.real:.8g}" for label, weight in SparsePauliOp(operator).simplify().to_list())
    return hashlib.sha256(str((terms, variables.get("step", 1))).encode()).hexdigest()[:12]


def own_path(checkpoint: PathLike, subject: str) -> Path:
    """`checkpoint`, unless that holds the run for another subject."""
    path = fixed_path("checkpoint", checkpoint)
    beside = path.with_stem(f"{path.stem}-{subject}")
    taken = stored_notes(path).get("identity", {}).get("subject", subject) != subject
    return beside if taken or beside.exists() else path


def saw_no_call(fun: Loss) -> bool:
    """Whether it keeps the best of its calls for the solver to report, and has none, as after a finished checkpoint."""
    variables = _variables(fun)
    if "current_optimal_point" in variables:
        return bool(variables["current_optimal_point"]["optimal_value"] == float("inf"))
    keeper = getattr(variables.get("estimator"), "callback", None)
    return _variables(keeper).get("best_measurement") == {"best": None}


def best_call(checkpoint: PathLike) -> np.ndarray:
    """The point that such a function kept when the run was made. VQD's next problem depends on it."""
    stored = Result.load(checkpoint)
    if stored.points is None or np.isnan(values := stored.points["value"]).all():
        return np.array(stored.x)
    is_energy = np.isnan(stored.points["y"][:, 0]) if "y" in stored.points else True  # and not a fidelity
    return stored.points["x"][np.nanargmin(np.where(is_energy, values, np.inf))]


def _variables(function: Any) -> dict[str, Any]:
    known = getattr(function, "__module__", None) in (*_TAKE_STACKS, _VQD) and inspect.isfunction(function)
    return dict(inspect.getclosurevars(function).nonlocals) if known else {}
