"""Optimize what can only be measured, with noise: SPSA and its relatives as Optax transformations."""

from jspsa import estimators, extend, plot, problems
from jspsa._compat import pickles as _pickles  # noqa: F401  (those of earlier releases need it)
from jspsa._compat.states import upgrade_state
from jspsa._drivers.ask_tell import AskTell
from jspsa._drivers.calibrate import calibrate
from jspsa._drivers.fit import fit
from jspsa._drivers.minimize import minimize, study
from jspsa._interop.blackbox import blackbox
from jspsa._interop.scipy import scipy_method
from jspsa._losses.constrained import constrained
from jspsa._losses.misfit import misfit
from jspsa._losses.response import difference
from jspsa._methods.auto import auto
from jspsa._methods.calibrated_spsa import Gains, calibrated_spsa
from jspsa._methods.fdsa import fdsa
from jspsa._methods.gauss_newton import gauss_newton
from jspsa._methods.global_spsa import global_spsa
from jspsa._methods.newton.fdsa2 import fdsa2
from jspsa._methods.newton.jacobian import adaptive_jacobian
from jspsa._methods.newton.qnspsa import qnspsa
from jspsa._methods.newton.spsa2 import spsa2
from jspsa._methods.pspo import pspo
from jspsa._methods.rdsa import rdsa
from jspsa._methods.robbins_monro import kesten, robbins_monro
from jspsa._methods.search.genetic import genetic
from jspsa._methods.search.nelder_mead import nelder_mead
from jspsa._methods.search.random_search import random_search
from jspsa._methods.search.yakowitz import yakowitz
from jspsa._methods.smoothed_sa import smoothed_sa
from jspsa._methods.spsa import spsa
from jspsa._methods.surrogate import surrogate
from jspsa._methods.tuning_free import tuning_free
from jspsa._results.result import Result
from jspsa._results.status import Diagnosis, Status
from jspsa._studies.check_gains import check_gains
from jspsa._studies.compare import Comparison, compare
from jspsa._studies.summary import Summary, summarize
from jspsa._studies.sweep import Sweep, sweep
from jspsa._supervise.loop import Progress
from jspsa._transforms.averaging import average_iterates
from jspsa._transforms.blocking import block_by_loss, block_by_size
from jspsa._transforms.bounds import keep_in_bounds
from jspsa._transforms.constraints import add_penalty, project
from jspsa._transforms.differentiable import differentiable
from jspsa._transforms.gradient import estimate_gradient, grad, value_and_grad
from jspsa._transforms.noise import inject_noise
from jspsa._transforms.smoothing import smooth_gradient
from jspsa._version import __version__

__all__ = [
    "AskTell",
    "Comparison",
    "Diagnosis",
    "Gains",
    "Progress",
    "Result",
    "Status",
    "Summary",
    "Sweep",
    "__version__",
    "adaptive_jacobian",
    "add_penalty",
    "auto",
    "average_iterates",
    "blackbox",
    "block_by_loss",
    "block_by_size",
    "calibrate",
    "calibrated_spsa",
    "check_gains",
    "compare",
    "constrained",
    "difference",
    "differentiable",
    "estimate_gradient",
    "estimators",
    "extend",
    "fdsa",
    "fdsa2",
    "fit",
    "gauss_newton",
    "genetic",
    "global_spsa",
    "grad",
    "inject_noise",
    "keep_in_bounds",
    "kesten",
    "minimize",
    "misfit",
    "nelder_mead",
    "plot",
    "problems",
    "project",
    "pspo",
    "qnspsa",
    "random_search",
    "rdsa",
    "robbins_monro",
    "scipy_method",
    "smooth_gradient",
    "smoothed_sa",
    "spsa",
    "spsa2",
    "study",
    "summarize",
    "surrogate",
    "sweep",
    "tuning_free",
    "upgrade_state",
    "value_and_grad",
    "yakowitz",
]


def __getattr__(name: str) -> object:
    if name == "qiskit":  # it imports Qiskit, which is slow and optional, so it is not in `__all__` either
        import importlib

        return importlib.import_module("jspsa.qiskit")
    raise AttributeError(f"module 'jspsa' has no attribute {name!r}")
