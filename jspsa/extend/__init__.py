"""Write a method or an estimator of your own, on the mechanism that the library's own use."""

from jspsa.extend._conformance import check_method
from jspsa.extend._estimator import estimator
from jspsa.extend._method import method

__all__ = ["check_method", "estimator", "method"]
