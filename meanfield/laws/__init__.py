"""Probability laws with the method names of `scipy.stats`, differentiable in their parameters."""

from ._base import Continuous, Discrete, Law, distance
from ._counts import Geometric, Poisson, Tabulated
from ._phase_type import PhaseType
from ._standard import Deterministic, Erlang, Exponential, Gamma, Hyperexponential, Normal
from ._transform import ByTransform, FromLaplace

__all__ = [  # noqa: RUF022
    # Times
    "Exponential",
    "Erlang",
    "Gamma",
    "Hyperexponential",
    "Deterministic",
    "Normal",
    "PhaseType",
    "FromLaplace",
    # Counts
    "Geometric",
    "Poisson",
    "Tabulated",
    # Comparing laws, and writing new ones
    "distance",
    "Law",
    "Continuous",
    "Discrete",
    "ByTransform",
]
