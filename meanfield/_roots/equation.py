"""`Equation`: drift(x) = 0, among the states that have given conserved totals."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from .._conservation.laws import Echelon, Laws
from .._conservation.search import differentiable, find_laws
from .._jacobians.base import Jacobian
from .._jacobians.forms import Form, form_of, linearise
from .._model.dynamics import Dynamics
from .._model.kernels import Kernels, is_valid, rounded_drift, start_and_region
from .._model.spaces import Region
from .._numerics.arrays import (
    EPS,
    AnyArray,
    constant,
    finite_or_zero,
    magnitude,
    namespace,
    rows_of,
    uniform,
    while_loop,
)
from .._numerics.tolerances import ROUNDING, TINY
from .._spectra.spectrum import Modes
from .tolerances import ACCURACY, AS_ZERO, SAFETY

_PROJECTIONS = 30  # alternating ones bring a start near its totals; Newton's method does the rest
# In the pivoting, an entry counts as at least this share of its scale. A derivative need not be
# small where the entry is, and one round of refinement makes up for this much bad scaling.
_PIVOT_FLOOR = 1e-8


class Local(NamedTuple):
    """The drift to first order at `x`."""

    x: AnyArray
    drift: AnyArray
    jacobian: Jacobian


class Slack(NamedTuple):
    """A further error that is allowed in each entry of the state, and of the drift."""

    state: AnyArray
    drift: AnyArray


@jax.tree_util.register_dataclass
@dataclasses.dataclass(eq=False)
class Equation:
    """The roots of a drift within a region, among the states with the totals of `anchor`.

    `scale` is a first idea of each entry's size. It guides the searches, and sets only the floor
    and the cap of a root's error. A batch of models makes a batch of equations.
    """

    kernels: Kernels
    form: Form = dataclasses.field(metadata={"static": True})
    region: Region
    anchor: AnyArray
    laws: Laws
    scale: AnyArray
    shared: AnyArray  # which entries are part of a conserved total
    slack: Slack | None = None

    def __getitem__(self, members: AnyArray) -> "Equation":
        """Some members of a batch. One equation stands for any number."""
        if self.anchor.ndim == 1:
            return self
        own = self.kernels.values, self.region, self.anchor, self.scale, self.shared, self.slack
        values, region, anchor, *rest = rows_of(own, members)
        return Equation(
            self.kernels.at(*values), self.form, region, anchor, self.laws[members], *rest
        )

    def linearise(self, x: AnyArray) -> Local:
        return Local(x, *linearise(self.kernels, self.form, self.laws.groups, x))

    def drift(self, x: AnyArray) -> AnyArray:
        return self.kernels(rounded_drift, x, x)[0]

    def is_valid(self, x: AnyArray) -> AnyArray:
        return self.kernels(is_valid, x)

    def uncertainty(self, x: AnyArray, exact: bool = False) -> AnyArray:
        """The least error to allow in each entry of `x`: its last digit, unless `exact`."""
        xp = namespace(x)
        if self.form is Form.MATRIX_FREE:  # GMRES is accurate in norm only
            return xp.broadcast_to(EPS * magnitude(x, -1), x.shape)
        digit, floor = EPS * abs(x), AS_ZERO * self.scale
        least = xp.where(digit > floor, TINY if exact else digit + TINY, floor)
        return least if self.slack is None else least + self.slack.state

    def noise(self, x: AnyArray, exact: bool = False) -> AnyArray:
        """For each entry of the drift at `x`, the size below which it cannot be told from zero."""
        x = constant(x)
        noise = constant(self.kernels(rounded_drift, x, self.uncertainty(x, exact))[1])
        return noise if self.slack is None else noise + self.slack.drift

    def residual(self, x: AnyArray, drift: AnyArray, laws: Echelon) -> AnyArray:
        """The drift, with the shortfall of a conserved total in place of each dependent entry."""
        return laws.with_totals(self.anchor - x, drift)

    def residual_noise(self, x: AnyArray, noise: AnyArray, laws: Echelon) -> AnyArray:
        if self.laws.is_empty:
            return noise
        in_totals = laws.bound(self.uncertainty(x) + EPS * abs(self.anchor))
        return namespace(x).where(laws.dependent, in_totals, noise)

    def pivot_sizes(self, x: AnyArray) -> AnyArray:
        return abs(x) + _PIVOT_FLOOR * self.scale

    def fastest_rate(self, local: Local) -> AnyArray:
        """About the inverse of the model's shortest time scale there."""
        sizes = namespace(local.x).maximum(abs(local.x), self.scale)
        rates = (local.jacobian.terms(sizes) + abs(finite_or_zero(local.drift))) / sizes
        return magnitude(rates, -1)[..., 0]

    @np.errstate(all="ignore")
    def time_scale(self, x: AnyArray) -> float:
        """The model's shortest, at a state in any shape."""
        return 1 / float(self.fastest_rate(self.linearise(np.ravel(np.asarray(x)))))

    @np.errstate(all="ignore")
    def modes(self, x: np.ndarray) -> Modes:
        return self.linearise(x).jacobian.modes(self.laws.echelon(x), x)

    @np.errstate(all="ignore")
    def solve(self, x: np.ndarray, b: np.ndarray, shift: complex = 0.0) -> np.ndarray:
        """The tangent vector v with (shift − J)·v = b, for the Jacobian J at `x`."""
        laws, jacobian = self.laws.echelon(x), self.linearise(x).jacobian
        return jacobian.factor(laws, self.pivot_sizes(x), shift).solve(b * ~laws.dependent)

    def restore(self, x: AnyArray) -> AnyArray:
        """A state near `x`, within bounds, whose totals are about those of the anchor."""
        xp, normal, region = namespace(x), self.laws.normal, self.region
        if self.laws.is_empty:
            return region.clip(x)
        # A start that has them already keeps its small entries, which any change would swamp.
        near = (abs(normal(self.anchor - x)) <= ACCURACY * self.scale).all(-1, keepdims=True)
        have, want = abs(normal(x)), abs(normal(self.anchor))
        x = x * xp.where(~near & (have > 0) & (want > 0) & (region.lower == 0), want / have, 1.0)

        def project(state: tuple) -> tuple:
            x, done, count = state
            inside = region.clip(aim := x + normal(self.anchor - x))
            return (
                xp.where(done, x, inside),
                done | (inside == aim).all(-1, keepdims=True),
                count + 1,
            )

        def unfinished(state: tuple) -> AnyArray:
            return ~state[1].all() & (state[2] < _PROJECTIONS)

        return while_loop(xp, unfinished, project, (x, near, 0))[0]

    def differentiable(self) -> "Equation":
        """The same in JAX, with the derivatives of laws whose coefficients are parameters."""
        return dataclasses.replace(self, laws=differentiable(self.laws, self.kernels))


@np.errstate(all="ignore")
def pose(
    kernels: Kernels, anchor: AnyArray = None, laws: Laws | None = None, xp: Any = np
) -> Equation:
    """The equation of a model, with the totals of its own start unless there is an `anchor`.

    With `xp=jax.numpy` it is traced. Laws that are given are not searched for.
    """
    start, region, _ = kernels(start_and_region, xp.zeros(0))
    anchor = start if anchor is None else xp.broadcast_to(xp.asarray(anchor).ravel(), start.shape)
    laws = find_laws(kernels, region, anchor) if laws is None else laws
    capacity = laws.capacity(constant(anchor))
    own, width = xp.maximum(abs(anchor), capacity), finite_or_zero(region.upper - region.lower)
    scale = constant(xp.where(own > 0, own, xp.where(width > 0, width, magnitude(own, -1))))
    form = form_of(kernels.solved, xp)
    return Equation(kernels, form, region, anchor, laws, scale, capacity > 0)


def equation_of(dynamics: Dynamics, anchor: AnyArray = None) -> Equation:
    """That of the model's whole state."""
    return pose(Kernels(dynamics), anchor)


def reduced_equation(dynamics: Dynamics, anchor: AnyArray = None) -> Equation:
    """That which is solved for equilibria: the reduction's, where there is one."""
    return pose(Kernels.reduced_of(dynamics), anchor)


def same_laws(first: Equation, second: Equation) -> bool:
    """Whether every motion that keeps the laws of one keeps those of the other."""
    v = first.scale * uniform(first.scale.shape, 0, np)
    pairs = itertools.permutations([first.laws, second.laws])
    changes = np.array([a.normal(v - b.normal(v)) for a, b in pairs])
    return bool(np.all(np.abs(changes) <= SAFETY * ROUNDING * first.scale))
