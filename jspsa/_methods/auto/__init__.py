"""SPSA with nothing to tune."""

from jspsa._methods.auto.method import auto

__all__ = ["auto"]
