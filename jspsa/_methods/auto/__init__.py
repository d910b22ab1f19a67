"""The default method: SPSA that sets its own gains."""

from jspsa._methods.auto.method import auto
from jspsa._methods.auto.released import AutoState  # pickles of version 0.1 look for it here

__all__ = ["AutoState", "auto"]
