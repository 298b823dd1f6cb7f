"""The distance between a trajectory and the observations, and its derivatives."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from .._errors import ModelError, SolverError, Status
from .._model.base import Model
from .._model.dynamics import Dynamics
from .._model.varied import Varied
from .._numerics.compiling import Static, jit_briefly
from .._trajectories.arguments import read_problem
from .._trajectories.integrate import integrate
from .._trajectories.perturbed import X0, perturbed
from .._trajectories.trajectory import Trajectory
from .noise import SOLVER_NOISE, KnownNormal, NegativeBinomial, Noise, Normal, Poisson, Scaled
from .observations import Series, layout_of, predicted
from .selection import Selection, with_vector

_RTOL = 1e-9  # of each run: the solver's errors must stay well below those of any data
_LOG_REACH = 40.0  # a positive parameter stays within e to this power of its start
# SciPy's tests on the cost, the step and the gradient: tight, for data may have no noise at all.
_FTOL, _XTOL, _GTOL = 1e-12, 1e-10, 1e-15
# A run may take so many times the steps of the first, or of a cheap one: else a rate has run away.
_DEARER, _CHEAP_STEPS = 30, 500
_AT_BOUND, _NEARBY = 1e-8, 0.01  # distances, in the unknowns' scales
_STATIONARY = 1e-4  # the share of the squares that a step nearby may still remove


class Minimum(NamedTuple):
    u: np.ndarray
    converged: bool
    at_bound: np.ndarray


def _is_stationary(
    jacobian: np.ndarray, residuals: np.ndarray, room: tuple, noise: np.ndarray
) -> bool:
    """Whether no short step within the bounds would do better, whatever the search reported."""
    step = scipy.optimize.lsq_linear(jacobian, -residuals, room, "bvls")
    squares = residuals @ residuals
    return bool(squares - 2 * step.cost <= _STATIONARY * squares + noise @ noise)


class Setup(NamedTuple):
    """All that poses a fit, as a result keeps it."""

    bounds: dict[str, tuple]  # by parameter
    ts: np.ndarray
    series: list[Series]
    inputs: dict[str, Any]  # the start, the schedule and the impulses
    noise: str
    sigma: list[np.ndarray] | None  # like each series' values


class Misfit:
    """The observations as one row for each replica, and the model's prediction of such a row."""

    def __init__(self, dynamics: Dynamics, setup: Setup) -> None:
        self.selection = Selection(dynamics, setup.bounds)
        self.logged = (self.selection.lower >= 0) & (self.selection.start > 0)
        self.ts, self.series, self.inputs = setup.ts, (series := setup.series), setup.inputs
        self.layout, self._most_steps = layout_of(series), 0
        self.observed = self.rows([one.values for one in series])
        self.seen = ~np.isnan(self.observed)
        self.owner = np.repeat(np.arange(len(series)), [one.values[0].size for one in series])
        self.times = np.concatenate([self.ts.repeat(one.values[0, 0].size) for one in series])
        self.sizes = np.array([np.nanmax(np.abs(one.values)) or 1.0 for one in series])
        given = self.observed, self.owner, self.sizes, self.logged.size
        self.normal = Normal(*given)
        counts = {"poisson": Poisson, "negative binomial": NegativeBinomial}.get(setup.noise)
        self.noise: Noise = counts(*given) if counts else self.normal
        if setup.sigma is not None:
            self.noise = KnownNormal(*given, self.rows(setup.sigma))

    @staticmethod
    def rows(arrays: list[Any]) -> np.ndarray:
        return np.hstack([np.reshape(array, (len(array), -1)) for array in arrays])

    def vector(self, u: np.ndarray) -> np.ndarray:
        return np.where(self.logged, self.selection.start * np.exp(np.where(self.logged, u, 0)), u)

    def unknowns(self, vector: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(
                self.logged,
                np.log(vector / self.selection.start).clip(-_LOG_REACH, _LOG_REACH),
                vector,
            )

    def run(self, vector: np.ndarray, throw: bool = True, ts: Any = None) -> Trajectory:
        model, ts = self.selection.at(vector), self.ts if ts is None else ts
        run = integrate(model, ts, rtol=_RTOL, **self.inputs, throw=throw)
        if run.status is Status.OK:
            self.selection.model = run.model  # its cut-off may have grown
        return run

    def minimise(
        self,
        u: np.ndarray,
        scaled: Callable[[np.ndarray], Scaled],
        say: Callable[[str], None],
        held: int | None = None,
    ) -> Minimum:
        """The squares of `scaled(means)`, locally, from `u`. One unknown may be `held`."""
        which, accepted, free = np.nonzero(self.seen)[1], u.copy(), np.arange(u.size) != held
        scales, (lower, upper) = self.scales(u)[free], (end[free] for end in self.bounds)
        # SciPy's first trust radius is the length of its start, which is therefore made 1.
        origin, latest = u[free] - scales / np.sqrt(free.sum()), {}

        def whole(v: np.ndarray) -> np.ndarray:
            point = u.copy()
            point[free] = origin + v
            return point

        def residuals(v: np.ndarray) -> np.ndarray:
            # A wild trial could be very dear, as where a queue would grow a thousand times as long.
            if np.abs(self.logged * (whole(v) - accepted)).max() > 1:
                return np.full(which.size, np.nan)
            values, latest["slopes"] = (part[self.seen] for part in scaled(self.means(whole(v))))
            return values

        def jacobian(v: np.ndarray) -> np.ndarray:
            """SciPy asks for it only at the point whose residuals it has just had."""
            accepted[:] = whole(v)
            say(self.selection.describe(self.vector(accepted)))
            return latest["slopes"][:, None] * self.jacobian(accepted)[which][:, free]

        found = scipy.optimize.least_squares(
            residuals,
            u[free] - origin,
            jacobian,
            (lower - origin, upper - origin),
            x_scale=scales,
            ftol=_FTOL,
            xtol=_XTOL,
            gtol=_GTOL,
            max_nfev=200,
        )
        end, at_bound = np.clip(origin + found.x, lower, upper), np.zeros(u.size, bool)
        at_bound[free] = np.minimum(end - lower, upper - end) < _AT_BOUND * scales
        room = np.maximum(lower - end, -_NEARBY * scales), np.minimum(upper - end, _NEARBY * scales)
        sizes = self.sizes[self.owner]
        noise = SOLVER_NOISE * (scaled(sizes).slopes * sizes)[self.seen]
        accepted[free] = end
        return Minimum(accepted, _is_stationary(found.jac, found.fun, room, noise), at_bound)

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.unknowns(self.selection.lower), self.unknowns(self.selection.upper)

    def scales(self, u: np.ndarray) -> np.ndarray:
        """A large change of each unknown."""
        sizes = np.maximum(np.abs(u), np.abs(self.selection.start))
        return np.where(self.logged | (sizes == 0), 1, sizes)

    def means(self, u: np.ndarray) -> np.ndarray:
        """NaN after a failed run or a very dear one, from which the search backs away."""
        run = self.run(self.vector(u), throw=False)
        self._most_steps = self._most_steps or _DEARER * max(int(run.steps), _CHEAP_STEPS)
        if int(run.steps) > self._most_steps:
            return np.full(self.owner.size, np.nan)
        parts = predicted(self.layout, np.asarray(run.xs), jax.device_get(run.metrics))
        return np.concatenate([part.ravel() for part in parts])

    def deviance(self, u: np.ndarray) -> float:
        is_known = np.isfinite(means := self.means(u))[self.seen.any(axis=0)].all()
        return self.noise.deviance(means) if is_known else np.inf

    def jacobian(self, u: np.ndarray) -> np.ndarray:
        vector, selection = self.vector(u), self.selection
        dynamics = Dynamics(selection.at(vector))
        names = Static(dict.fromkeys(varied.name for varied in selection.chosen))
        problem = read_problem(dynamics, self.ts, rtol=_RTOL, atol=None, solver=None, **self.inputs)
        moves = _moves(selection.model, selection.chosen, names, vector, problem.x0)
        paths = X0, *problem.paths_of(names)
        with contextlib.suppress(SolverError):
            found = perturbed(problem.with_start(), paths, np.asarray(moves).T)
            parts = predicted(self.layout, found.x, found.metrics, leading=2)
            slopes = self.rows([part.swapaxes(0, 1) for part in parts]).T
            if np.isfinite(slopes).all():
                return slopes * np.where(self.logged, vector, 1)
        raise ModelError(f"The trajectory has no finite derivative at {selection.at(vector)}.")


@jit_briefly
def _moves(model: Model, chosen: tuple[Varied, ...], names: Static, vector: Any, x0: Any) -> Array:
    """The derivatives, in the vector, of the start and then of these whole parameters."""

    def inputs(vector: Array) -> Array:
        dynamics = Dynamics(with_vector(model, chosen, vector))
        parts = [dynamics.start if x0 is None else x0, *(dynamics.params[name] for name in names)]
        return jnp.concatenate([jnp.ravel(part) for part in parts])

    return jax.jacfwd(inputs)(vector)
