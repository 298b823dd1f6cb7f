"""Mean-field limits of large stochastic systems: trajectories, equilibria and gradients."""

import importlib
from typing import TYPE_CHECKING, Any

from . import _setup as _setup
from ._bifurcations.diagram import continuation
from ._builders.ode import ode
from ._builders.population import population
from ._builders.reactions import reactions
from ._builders.unbounded import Unbounded, unbounded
from ._control.control import control
from ._cycles.cycle import Cycle
from ._equations.equations import equations
from ._equilibria.equilibria import Equilibria, equilibria
from ._equilibria.equilibrium import equilibrium
from ._equilibria.lyapunov import check_lyapunov
from ._equilibria.point import Equilibrium
from ._equilibria.sensitivity import sensitivity
from ._errors import ModelError, NoEquilibriumError, SolverError, Status
from ._escape.escape import escape
from ._finite.first_passage import switching_times
from ._finite.refine import refine
from ._finite.simulate import simulate
from ._finite.simulation import Simulation
from ._flow.attractors import attractor
from ._flow.basins import basins
from ._flow.hysteresis import hysteresis
from ._flow.saddle import saddle_paths
from ._limits import Limit
from ._model.base import Model, rate
from ._model.fast import FastProcess
from ._model.process import Process
from ._model.reduction import Reduction
from ._model.spaces import Box, Simplex
from ._networks.network import network
from ._objects.objects import objects
from ._plots.portrait import phase_portrait
from ._plots.sweeps import plot_sweep
from ._sojourn.sojourn import sojourn
from ._storage.kinds import FormerModules as _FormerModules
from ._storage.loader import unpickle as unpickle
from ._studies.fit import fit
from ._studies.optimize import optimize
from ._studies.sweep import sweep
from ._studies.sweep_table import sweep_table
from ._trajectories.hitting import hitting_time
from ._trajectories.integrate import integrate
from ._trajectories.trajectory import Trajectory

if TYPE_CHECKING:
    from . import laws

_FormerModules().install()

__all__ = [  # noqa: RUF022
    # Models
    "Model",
    "ode",
    "population",
    "reactions",
    "objects",
    "network",
    "unbounded",
    "Unbounded",
    "Box",
    "Simplex",
    "rate",
    "Reduction",
    "Process",
    "FastProcess",
    "Limit",
    "equations",
    # Dynamics
    "integrate",
    "Trajectory",
    "hitting_time",
    "check_lyapunov",
    "phase_portrait",
    # Equilibria
    "equilibrium",
    "Equilibrium",
    "equilibria",
    "Equilibria",
    "sensitivity",
    # Bifurcations, and where the flow goes
    "continuation",
    "attractor",
    "Cycle",
    "basins",
    "saddle_paths",
    "hysteresis",
    # Finite N
    "simulate",
    "Simulation",
    "switching_times",
    "refine",
    "escape",
    "sojourn",
    # Studies
    "sweep",
    "sweep_table",
    "plot_sweep",
    "optimize",
    "control",
    "fit",
    # Probability laws
    "laws",
    # Failures
    "ModelError",
    "NoEquilibriumError",
    "SolverError",
    "Status",
]


def __getattr__(name: str) -> Any:
    if name != "laws":  # which most programs do without, and so need not wait for
        raise AttributeError(f"module 'meanfield' has no attribute {name!r}")
    return importlib.import_module(".laws", __name__)


def __dir__() -> list[str]:
    return __all__
