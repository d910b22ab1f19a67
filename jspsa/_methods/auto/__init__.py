"""The default method: SPSA that sets its own gains."""

from jspsa._compat.auto_1 import AutoState  # pickles of version 0.1 look for it here
from jspsa._methods.auto.method import auto

__all__ = ["AutoState", "auto"]
