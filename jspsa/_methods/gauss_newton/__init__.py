"""Least squares for a noisy simulator, from its residuals."""

from jspsa._methods.gauss_newton.method import gauss_newton

__all__ = ["gauss_newton"]
