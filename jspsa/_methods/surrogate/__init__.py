"""`surrogate`: a model of all measurements says where the minimum is, and where to measure next."""

from jspsa._methods.surrogate.method import surrogate

__all__ = ["surrogate"]
