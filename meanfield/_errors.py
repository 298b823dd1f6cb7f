"""Failures, by name."""

import enum
from typing import Any

import equinox as eqx
import jax
from jax import Array

from ._compat.equinox import error_by_index
from ._compat.tracing import Tracer
from ._storage.stored import Stored, reduce


class ModelError(Stored, ValueError):
    """The model, or an argument given with it, is not valid."""


class NoEquilibriumError(Stored, RuntimeError):
    """The model has no equilibrium at these parameter values."""


class SolverError(Stored, RuntimeError):
    """A solver could not reach a verified answer. `partial` holds what it had computed."""

    def __init__(self, message: str, partial: Any = None) -> None:
        super().__init__(message)
        self.partial = partial


class Status(enum.IntEnum):
    """How a call with `throw=False` ended. In a batch it is an array of these integers."""

    OK = 0
    INVALID_INPUT = 1
    NOT_CONVERGED = 2
    BLOW_UP = 3
    LEFT_SPACE = 4
    STALLED = 5
    CONTINUUM = 6
    NO_EQUILIBRIUM = 7
    CUT_OFF = 8
    INTERRUPTED = 9

    def __reduce_ex__(self, protocol: object) -> tuple:
        return reduce(self)

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")


_CAUSES = {
    Status.INVALID_INPUT: "a rate is negative or not finite, or a start or time is not valid",
    Status.NOT_CONVERGED: "no equilibrium was found",
    Status.BLOW_UP: "the solution blows up",
    Status.LEFT_SPACE: "the solution leaves the state space",
    Status.STALLED: "the solver's steps became too small",
    Status.CONTINUUM: "the equilibria form a continuum, so integrate to see where the flow ends",
    Status.NO_EQUILIBRIUM: "the model has no equilibrium",
    Status.CUT_OFF: "too much mass lies at the cut-off, which cannot grow here; pass more levels",
}


def is_traced(tree: Any) -> bool:
    """Whether some value is known only to a JAX transformation, and so cannot be inspected."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def unless(faulty: Any, message: str, result: Any, error: type[Exception] = ModelError) -> Any:
    """`result`, or an error: now if it is known whether it is `faulty`, and else when it is run."""
    if is_traced(faulty):
        return eqx.error_if(result, faulty, message)
    if faulty:
        raise error(message)
    return result


def as_status(code: Array) -> Status | Array:
    """A `Status` where there is just one and its value is known, else the array of codes."""
    return code if is_traced(code) or code.ndim else Status(int(code))


def fail_when_run(result: Any, code: Array) -> Any:
    """Tie `result` to a run-time error, for a status that is traced and so cannot raise yet."""
    remedy = "Call it outside jit and vmap for the details, or pass throw=False for a status."
    messages = [f"meanfield: {_CAUSES.get(status)}. {remedy}" for status in Status]
    return error_by_index(result, code != Status.OK, code, messages)
