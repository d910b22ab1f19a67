"""Any method as an optimizer for Qiskit's variational algorithms. It needs the extra `jspsa[qiskit]`."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from jspsa._core import checks
from jspsa._core.types import Loss, Method
from jspsa._drivers.minimize import minimize
from jspsa._interop.adaptors import DEFAULT_METHOD_OPTIONS, as_scalar, minimize_vector, refuse_beside
from jspsa._interop.blackbox import BlackBox, blackbox
from jspsa._interop.eigensolvers import best_call, group_size, own_path, saw_no_call, subject_of
from jspsa._problem.job import checked_method
from jspsa._supervise.loop import Progress

try:
    from qiskit_algorithms import optimizers
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "`jspsa.qiskit` needs Qiskit and its algorithms: pip install qiskit qiskit-algorithms", name=error.name
    ) from error

__all__ = ["Optimizer", "fidelity"]

_OPTIONS = {*inspect.signature(minimize).parameters, *DEFAULT_METHOD_OPTIONS}
_OPTIONS -= {"loss", "x0", "method", "key", "extras", "devices"}


class Optimizer(optimizers.Optimizer):
    """An optimizer for `VQE`, `QAOA` and the other algorithms of `qiskit_algorithms`.

    In `VQE`, `SamplingVQE` and `QAOA`, all points of a step that do not depend on one another go out as one job.
    Bounds are kept, a start outside them is moved in with a warning, and `jac` is not used.
    With `checkpoint`, each Hamiltonian, and each state of `VQD`, has a run of its own: the first in that file, and
    the others in files beside it.

    Attributes:
        result: After a run, the whole `jspsa.Result`, with its `message` and `fun_stderr`.
        callback: Called after each step with `x` and the mean of the step's measurements. `VQC` and Qiskit's other
            trainable models put theirs here. One of five arguments gets those of Qiskit's SPSA.

    Args:
        method: Any method that measures the loss. The default is `auto`.
        key: A JAX key or an int, for the perturbations.
        max_evals_grouped: The most points for one call of the function, which gets them stacked. By default the
            energy of those three gets a whole batch, and any other function one point at a time. `VQD` always does.
        **options: Those of `jspsa.minimize`, such as `max_evals`, `steps`, `callback` and `checkpoint`, and with no
            method, `auto`'s `workers`, `paired` and `explore`. If neither they nor the method name a budget, it is
            200 measurements for each parameter, and at least 1,000.

    Examples:
        >>> import jspsa
        >>> from qiskit.circuit.library import real_amplitudes
        >>> from qiskit.primitives import StatevectorEstimator
        >>> from qiskit.quantum_info import SparsePauliOp
        >>> from qiskit_algorithms import VQE
        >>> optimizer = jspsa.qiskit.Optimizer(jspsa.spsa(a=1.0, c=0.2), steps=30)
        >>> vqe = VQE(StatevectorEstimator(), real_amplitudes(1, reps=0), optimizer, initial_point=[1.0])
        >>> round(vqe.compute_minimum_eigenvalue(SparsePauliOp("Z")).eigenvalue, 3)
        -1.0
    """

    def __init__(
        self, method: Method | None = None, *, key: Any = 0, max_evals_grouped: int | None = None, **options: Any
    ) -> None:
        super().__init__()
        self.method = None if method is None else checked_method(method)
        self.key = key
        self.result: Any = None
        self.callback: Callable[..., Any] | None = None
        self.set_max_evals_grouped(max_evals_grouped)
        self.set_options(**options)

    def set_options(self, **options: Any) -> None:
        """Add to the options of `jspsa.minimize`, or replace some."""
        if unknown := sorted(options.keys() - _OPTIONS):
            raise TypeError(
                f"`{unknown[0]}` is not an option. Gains belong to the method, and Qiskit's `maxiter` is `steps`. "
                f"The options are {', '.join(sorted(_OPTIONS))}."
            )
        refuse_beside(self.method, options)
        super().set_options(**options)

    def set_max_evals_grouped(self, limit: int | None) -> None:
        """Change `max_evals_grouped`."""
        super().set_max_evals_grouped(None if limit is None else checks.whole("max_evals_grouped", limit, cap=True))

    @property
    def settings(self) -> dict[str, Any]:
        """The keywords that make an equal optimizer."""
        return {"method": self.method, "key": self.key, "max_evals_grouped": self._max_evals_grouped, **self._options}

    def get_support_level(self) -> dict[str, Any]:
        """What it does with a gradient, bounds and an initial point."""
        level = optimizers.OptimizerSupportLevel
        return {"gradient": level.ignored, "bounds": level.supported, "initial_point": level.required}

    def minimize(self, fun: Loss, x0: Any, jac: Any = None, bounds: Any = None) -> optimizers.OptimizerResult:
        """Minimize `fun` from `x0`, within `bounds`: a (low, high) pair for each parameter, with None for no bound."""
        loss, options, self.result = fun, dict(self._options), None
        if self.callback is not None:
            options["callback"] = _watcher(self.callback, options.get("callback"), x0)
        if not isinstance(fun, BlackBox):
            group = group_size(fun, self._max_evals_grouped)
            options["extras"] = {"qiskit_fun": fun, "qiskit_group": group}
            loss = blackbox(_call) if group == 1 else blackbox(_call, batched=True, max_batch=group)
            if options.get("checkpoint") is not None and (subject := subject_of(fun)):
                loss = dataclasses.replace(cast(BlackBox, loss), subject=subject)
                options["checkpoint"] = own_path(options["checkpoint"], subject)
        self.result = found = minimize_vector(loss, x0, self.method, bounds, key=self.key, **options)
        if options.get("checkpoint") is not None and saw_no_call(fun):
            fun(best_call(options["checkpoint"]))
        result = optimizers.OptimizerResult()
        result.x, result.fun, result.nfev, result.nit = found.x, float(found.fun), int(found.nfev), int(found.nit)
        return result


def _call(x: np.ndarray, qiskit_fun: Loss, qiskit_group: int | None) -> Any:
    value = qiskit_fun(x)
    return as_scalar(value) if qiskit_group == 1 else np.ravel(value)


def _watcher(theirs: Callable[..., Any], own: Callable[[Progress], Any] | None, x0: Any) -> Callable[[Progress], Any]:
    """A callback for `minimize` that also calls one of Qiskit's, in the form that it takes."""
    last = np.array(x0, np.float64)
    try:
        inspect.signature(theirs).bind("x", "value")
        takes_two = True
    except (TypeError, ValueError) as error:  # some built-in functions have no signature
        takes_two = isinstance(error, ValueError)

    def watch(seen: Progress) -> Any:
        nonlocal last
        length, last = float(np.linalg.norm(seen.x - last)), np.array(seen.x)
        x, value = np.array(seen.x), float(seen.measured)
        theirs(*((x, value) if takes_two else (int(seen.nfev), x, value, length, length > 0)))
        return own is not None and own(seen)

    return watch


def fidelity(circuit: Any, sampler: Any, **options: Any) -> Loss:
    """The `fidelity` for `jspsa.qnspsa`: |⟨ψ(x)|ψ(y)⟩|² of a circuit's states, with one job for each batch of pairs.

    Args:
        circuit: The ansatz, with no measurements.
        sampler: A sampler primitive, which runs the ansatz at x and then its inverse at y.
        **options: `transpiler` and `transpiler_options`, for a device that needs them.

    Examples:
        >>> import jspsa
        >>> from qiskit.circuit.library import real_amplitudes
        >>> from qiskit.primitives import StatevectorSampler
        >>> overlap = jspsa.qiskit.fidelity(real_amplitudes(1, reps=0), StatevectorSampler())
        >>> overlap([[0.0], [0.0]], [[0.0], [3.14159]]).tolist()
        [1.0, 0.0]
    """
    optimizers.QNSPSA.get_fidelity(circuit, sampler, **options)  # bad arguments are refused now
    return blackbox(_Overlap(circuit, sampler, options), batched=True)


@dataclasses.dataclass(frozen=True, eq=False)
class _Overlap:
    """Qiskit's fidelity, which is a local function, in a form that can be pickled."""

    circuit: Any
    sampler: Any
    options: dict[str, Any]

    def __call__(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self._function(x, y)

    @functools.cached_property
    def _function(self) -> Loss:
        return optimizers.QNSPSA.get_fidelity(self.circuit, self.sampler, **self.options)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Overlap, (self.circuit, self.sampler, self.options)
