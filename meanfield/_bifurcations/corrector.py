"""The step back onto a curve of equilibria: Newton's method with one coordinate held fixed."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._conservation.laws import Echelon, Groups, Laws
from .._equilibria.point import Equilibrium, assemble, summarise
from .._errors import Status
from .._jacobians.base import Jacobian
from .._jacobians.forms import Form, linearise
from .._model.dynamics import Dynamics
from .._model.kernels import Kernels, drift, rounded_drift, start_and_region
from .._model.spaces import Region
from .._model.varied import Varied
from .._numerics.arrays import EPS, AnyArray, finite_or_zero, uniform
from .._numerics.kernels import iterated
from .._roots.equation import Equation, Slack, pose
from .._roots.tolerances import ACCURACY, SAFETY
from .._roots.verify import is_rounding, verify
from .bordered import Bordered, bordered, least_ratio

_MOST_STEPS = 12  # from a good prediction it takes four
_LAST_STEP = 1e-13  # one under this share of a unit is not worth another Jacobian
_DIFFERENCE = EPS ** (1 / 3)  # the relative step at which a central difference is most accurate


class Corrected(NamedTuple):
    u: np.ndarray
    tangent: np.ndarray  # 1 in the coordinate that was held
    error: np.ndarray  # of each coordinate, as a share of its unit
    # How far an unknown must move to change some equation by as much as its terms, and the
    # parameter by as much as its rounding.
    reach: np.ndarray
    jacobian: Jacobian
    laws: Echelon
    is_inside: bool


class _Values(NamedTuple):
    """All that a step needs of the model, at one state and one value of the parameter."""

    drift: AnyArray
    jacobian: Jacobian
    noise: AnyArray
    anchor: AnyArray
    slopes: AnyArray  # of the drift and of the anchor, in the parameter
    region: Region
    is_valid: AnyArray


def at(dynamics: Dynamics, varied: Varied, p: float | Array) -> Dynamics:
    return Dynamics(varied.set(dynamics.model, p))


@iterated
def _values(
    dynamics: Dynamics, varied: Varied, form: Form, groups: Groups | None, u: Array, errors: Array
) -> _Values:
    def drift_and_anchor(p: Array) -> Array:
        reduced = at(dynamics, varied, p).reduced
        return jnp.stack([drift(reduced, x), start_and_region(reduced, x)[0]])

    x, reduced = u[:-1], at(dynamics, varied, u[-1]).reduced
    (value, anchor), slopes = jax.jvp(drift_and_anchor, (u[-1],), (1.0,))
    jacobian = linearise(Kernels(reduced), form, groups, x)[1]
    noise, region = rounded_drift(reduced, x, errors)[1], reduced.region
    return _Values(
        value, jacobian, noise, anchor, slopes, region, reduced.is_valid(region.project(x))
    )


class Corrector:
    """For points u = (x, p). Without `laws`, they are found anew at each value of the parameter."""

    def __init__(self, dynamics: Dynamics, varied: Varied, p: float, laws: Laws | None) -> None:
        self._varied, self._laws, self._kernels = varied, laws, Kernels(dynamics)
        self._family = Kernels.reduced_of(dynamics, (varied,))
        self._whole_family = Kernels(dynamics, axes=(varied,))
        self._may_fail = bool(dynamics.reduction or dynamics.cutoff)
        self._equation = self.equation_at(p)
        self._draws = 4 * uniform((2, self._equation.anchor.size), 0, np) - 2

    def equation_at(self, p: float | np.ndarray) -> Equation:
        """For several values, a batch."""
        return pose(self._family.at(np.asarray(p, float)[..., None]), laws=self._laws)

    def _evaluate(self, equation: Equation, u: np.ndarray) -> _Values:
        form = Form.STRUCTURED if equation.form is Form.STRUCTURED else Form.DENSE
        fixed = self._varied, form, equation.laws.groups if form is Form.STRUCTURED else None
        return self._kernels(_values, u, equation.uncertainty(u[..., :-1]), fixed=fixed)

    def _slope(self, equation: Equation, u: np.ndarray, here: _Values, laws: Echelon) -> np.ndarray:
        """That of the residual in the parameter, which may be a coefficient of a law."""
        of_drift, of_anchor = here.slopes
        if self._laws is None and equation.laws.samples:
            states, readers = equation.laws.samples
            if np.isnan(readers).any():  # the laws have no derivatives
                step = _DIFFERENCE * (abs(u[-1]) or 1.0)
                beside = self.equation_at(u[-1] + np.array([step, -step])).laws
                up, down = (beside[i].normal(here.anchor - u[:-1]) for i in range(2))
                return laws.with_totals(of_anchor + (up - down) / (2 * step), of_drift)
            points = np.column_stack([states, np.full(len(states), u[-1])])
            turns = self._evaluate(equation, points).slopes[:, 0]
            of_anchor = of_anchor - readers @ (here.anchor - u[:-1]) @ turns
        return laws.with_totals(of_anchor, of_drift)

    @np.errstate(all="ignore")
    def __call__(
        self, u: np.ndarray, units: np.ndarray, held: int, moves: bool
    ) -> Corrected | None:
        """None if it fails. Unless it `moves`, the result describes the guess `u` itself."""
        before = np.inf
        for _ in range(_MOST_STEPS):
            equation = self._equation if self._laws is not None else self.equation_at(u[-1])
            here = self._evaluate(equation, u)
            laws = equation.laws.echelon(here.noise)
            matrix = bordered(
                here.jacobian, laws, self._slope(equation, u, here, laws), held, units
            )
            residual = laws.with_totals(here.anchor - u[:-1], here.drift)
            step = matrix.solve(np.append(residual, 0.0))
            size = (abs(step) / units).max()
            stalled = not size <= before / 2
            settled = size <= _LAST_STEP and abs(step[-1]) <= _LAST_STEP * abs(u[-1])
            if stalled or settled or not moves:
                equation = dataclasses.replace(equation, anchor=here.anchor)
                noise = equation.residual_noise(u[:-1], here.noise, laws)
                noise = noise + EPS * abs(u[-1] * matrix.slope)
                # A drift that is less accurate than its bound passes once the steps stop shrinking.
                allowance = ACCURACY / EPS if stalled and size <= ACCURACY else 1.0
                if not moves or is_rounding(
                    residual, allowance * (noise + EPS * matrix.terms(units))
                ):
                    return self._described(u, units, here, laws, matrix, noise)
                if not size < 2 * before:
                    return None
            step[held] = 0.0
            u, before = _kept_on_bounds(u + step, here.region, units), size
        return None

    def _described(
        self,
        u: np.ndarray,
        units: np.ndarray,
        here: _Values,
        laws: Echelon,
        matrix: Bordered,
        noise: np.ndarray,
    ) -> Corrected | None:
        sides = np.zeros((3, u.size))
        sides[0, -1], sides[1:, :-1] = 1.0, noise * self._draws
        solutions = matrix.solve(sides)
        if not np.isfinite(solutions).all():
            return None
        x, error = u[:-1], abs(solutions[1:]).max(axis=0) + EPS * abs(u)
        reach = matrix.reach(matrix.terms(abs(u)) + noise / EPS**0.5)
        reach = np.append(reach, least_ratio(noise, matrix.slope))
        inside = here.is_valid and (abs(here.region.clip(x) - x) <= SAFETY * error[:-1]).all()
        return Corrected(u, solutions[0], error / units, reach, here.jacobian, laws, bool(inside))

    def status(self, u: np.ndarray) -> Status:
        """Whether a root of the reduced model is an equilibrium, and fits within the cut-off."""
        if not self._may_fail:
            return Status.OK
        return Status(int(summarise(self._whole_family.at(u[-1:]), u[:-1]).code))

    @np.errstate(all="ignore")
    def is_verified(self, u: np.ndarray, errors: np.ndarray) -> bool:
        """Whether it passes the verifier of all roots, if each coordinate may be off by so much."""
        equation = self.equation_at(u[-1])
        of_drift = finite_or_zero(abs(self._evaluate(equation, u).slopes[0])) * errors[-1]
        equation = dataclasses.replace(equation, slack=Slack(errors[:-1], of_drift))
        return bool(verify(equation, equation.region.clip(u[:-1])).verified)


def _kept_on_bounds(u: np.ndarray, region: Region, units: np.ndarray) -> np.ndarray:
    """An entry that rests on a bound stays on it, for the drift may be NaN beyond."""
    x, reach = u[:-1], SAFETY * EPS * units[:-1]
    for bound in (region.lower, region.upper):
        np.copyto(x, bound, where=abs(x - bound) <= reach)
    return u


def result_at(dynamics: Dynamics, varied: Varied, u: np.ndarray, simple: bool) -> Equilibrium:
    kernels = Kernels.reduced_of(here := at(dynamics, varied, u[-1]))
    x = kernels(start_and_region, np.zeros(0))[1].project(u[:-1])
    residual = abs(kernels(rounded_drift, x, x)[0]).max()
    return assemble(here, x, None, residual, simple=simple)
