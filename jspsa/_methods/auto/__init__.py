"""The default method: SPSA that sets its own gains."""

from jspsa._methods.auto.method import AutoState, auto

__all__ = ["AutoState", "auto"]
