"""The default method."""

from jspsa._methods.auto.method import auto

__all__ = ["auto"]
