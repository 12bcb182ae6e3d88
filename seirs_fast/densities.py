"""Densities for ``past.integral``. Each is scaled to integrate to 1 over the delay's length."""

from .equations.densities import Exponential, Gamma, Uniform

__all__ = ["Exponential", "Gamma", "Uniform"]
