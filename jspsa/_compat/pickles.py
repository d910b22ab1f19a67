"""A pickle names the module that each class was in. Importing this puts the classes of earlier releases there."""

import sys
import types

from jspsa._compat import auto_1, auto_2
from jspsa._compat import gauss_newton_1 as fit_1
from jspsa._results.result import Result
from jspsa._results.status import Diagnosis, Status

_HOMES: dict[str, list[type]] = {
    # Version 0.1
    "_drivers.result": [Result],
    "_drivers.status": [Diagnosis, Status],
    "_methods.auto": [auto_1.AutoState],
    "_methods.auto_gauges": [auto_1.Gauges, auto_1.Mean],
    "_methods.auto_shape": [auto_1.Shape],
    # Version 0.2
    "_methods.auto.gauges": [auto_2.Evidence, auto_2.Gauges, auto_1.Mean],
    "_methods.auto.shape": [auto_2.Shape],
    "_methods.auto.state": [auto_2.State],
    "_methods.gauss_newton.method": [fit_1.GaussNewtonState],
    "_methods.gauss_newton.model": [fit_1.LinearModel, fit_1.Roughness],
    "_methods.gauss_newton.probing": [fit_1.Probing],
    "_methods.gauss_newton.regression": [fit_1.Slope, fit_1.Level, fit_1.Scatter],
}

for _home, _kinds in _HOMES.items():
    _module = sys.modules.setdefault(f"jspsa.{_home}", types.ModuleType(f"jspsa.{_home}"))
    vars(_module).update({kind.__name__: kind for kind in _kinds})
