"""Probability laws with the method names of `scipy.stats`, differentiable in their parameters."""

from ._base import Continuous, Discrete, Law
from ._counts import Geometric, Poisson, Tabulated
from ._distance import distance
from ._phase_type import PhaseType
from ._standard import Deterministic, Erlang, Exponential, Gamma, Hyperexponential, Normal
from ._sums import Hypoexponential, MixedPoisson
from ._transform import ByTransform, FromLaplace

__all__ = [  # noqa: RUF022
    # Times
    "Exponential",
    "Erlang",
    "Gamma",
    "Hyperexponential",
    "Hypoexponential",
    "Deterministic",
    "Normal",
    "PhaseType",
    "FromLaplace",
    # Counts
    "Geometric",
    "Poisson",
    "MixedPoisson",
    "Tabulated",
    # Comparing laws, and writing new ones
    "distance",
    "Law",
    "Continuous",
    "Discrete",
    "ByTransform",
]
