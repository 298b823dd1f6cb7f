"""`refine`: the corrections in 1/N to an equilibrium or a trajectory."""

import warnings
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import _limits as limits
from .._compat.equinox import error_by_index
from .._equilibria.point import Equilibrium
from .._errors import ModelError, SolverError, is_traced, unless
from .._jacobians.forms import Form, linearise
from .._linalg.dense import finite_part
from .._linalg.kronecker import kronecker_sum
from .._model.dynamics import Dynamics
from .._model.kernels import Kernels, dense_jacobian
from .._numerics.arrays import AnyArray, constant, finite_or_zero, magnitude, namespace, uniform
from .._numerics.compiling import jit, result_shapes, untransformed
from .._numerics.tolerances import NEGLIGIBLE
from .._roots.equation import Equation, Local, pose
from .._trajectories.schedule import Schedule, dynamics_at, read_schedule
from .._trajectories.trajectory import Trajectory
from .averaging import averaged_sources
from .discontinuities import least_size
from .expansion import (
    Moments,
    Sources,
    first_moments,
    first_order_kernel,
    first_term,
    kernel,
    plain_sources,
    second_moments,
    second_term,
    slope,
)
from .fluctuations import Rows, field_of, follow
from .kinks import (
    Field,
    Surfaces,
    may_have_kinks,
    may_hide_kinks,
    metric_entries,
    nearness,
    with_comparisons,
)
from .refinement import Refinement

_MOST_REFUSED = 100  # a refinement that holds only for larger systems than this is of little use

_SLOW_SETTLING = 1e6  # in the model's own time scale: any slower, and stability is in doubt
# Across a kink the slopes differ as much at the near step as at the far one.
_NEAR_STEP, _FAR_STEP = 1e-9, 1e-6
_LEAST_KINK = 1e-7  # of the slope: a smooth function's changes by less over the near step
_AGREEMENT = 1e-5  # the share to which the drift's term in 1/n is the same at both spacings
# A run grazes a kink if it lingers so near that the expansion would hold only once this many
# individuals fit in between. For a queue, that takes a million servers.
_GRAZING = 1000
_SAME_PATH = 1e-3  # of the state's size: two solutions of one ODE differ by less

_FAULTS = [
    "",
    "The equilibrium is not stable, or so nearly not that the fluctuations have no bound.",
    "The drift has a kink or an infinite derivative at this equilibrium, so the error is not of "
    "order 1/N. Smooth the rates, or use mf.simulate.",
    "The rates have no expansion in powers of 1/n: they must tend to their limit smoothly in 1/n.",
    "A metric has no second derivative here, so its error is not of order 1/N. Smooth or drop it.",
    "The drift jumps on or near this solution. The fluctuations reach the jump, which the "
    "expansion in 1/N cannot see. Smooth the rates, or use mf.simulate.",
    "The drift conserves a total that the jumps do not, so that total wanders without bound. Write "
    "changes that happen together, such as a swap, as one jump.",
]
_GRAZES = (
    "The trajectory grazes a kink of the drift or of a metric, or stays on one, so its error is of "
    "order 1/√N and not 1/N. Smooth the kink, end the run earlier, or use mf.simulate."
)
_HIDDEN = (
    "The drift has a comparison, a minimum or a maximum in a long loop or in a ranking. If the "
    "trajectory crosses a kink there, the bias lacks its term. Write it outside, on arrays."
)


def refine(
    result: Equilibrium | Trajectory, order: int = 1, *, schedule: Schedule | None = None
) -> Refinement:
    """Correct an equilibrium or a trajectory for the system's finite size. It is differentiable.

    Args:
        result: a stable equilibrium, or a trajectory from a known start, of a model with jumps.
        order: 2 adds the term in 1/N², at an equilibrium of up to 128 states.
            A model with two time scales is refined only at an equilibrium, and to order 1.
        schedule: the one that the trajectory was integrated with.

    Raises:
        ModelError: where the expansion does not hold.

    >>> import meanfield as mf
    >>> from systems import RandomChoice
    >>> refined = mf.refine(mf.equilibrium(RandomChoice(0.9)))
    >>> print(f"{refined.metrics(20)['mean_queue']:.4f}")
    2.5520
    """
    if not isinstance(result, (Equilibrium, Trajectory)) or result._code.ndim:
        raise ModelError("refine takes one result of mf.equilibrium or of mf.integrate.")
    following = isinstance(result, Trajectory)
    if order not in (1, 2) or (following and order == 2):
        raise ModelError(f"order is {order!r}, but must be 1 or, at an equilibrium, 2.")
    dynamics = Dynamics(result.model)
    limit = limits.REFINED_PATH if following else (limits.REFINED, limits.REFINED_TWICE)[order - 1]
    remedy = "fewer levels" if dynamics.cutoff else "a smaller model"
    _require_jumps(dynamics, following, order)
    limit.require(dynamics.size, f"Use {remedy}, or simulate.")
    if isinstance(result, Trajectory):
        return _along(dynamics, result, read_schedule(dynamics, schedule))
    if schedule:
        raise ModelError("An equilibrium has no schedule.")
    fixed = lax.stop_gradient(result) if is_traced(result) else result
    if not is_traced(fixed):
        fixed._require_one("A refinement")
    if is_traced(result):
        refined, fault, slow = jit(_at_rest)(result, result.x, order)
        if is_traced(fault):
            return error_by_index(refined, fault != 0, fault, _FAULTS)
        fault, slow = jax.device_get((fault, not is_traced(slow) and slow))
    else:
        with untransformed(), np.errstate(all="ignore"):
            refined, fault, slow = _at_rest(result, np.asarray(result.x), order)
            refined = jax.tree.map(lambda a: jax.device_put(a) if eqx.is_array(a) else a, refined)
    if (fault == 1 or (slow and fault != 2)) and (kind := fixed.stability.kind) != "stable":
        raise ModelError(
            f"The equilibrium is not stable ({kind}), so the system does not stay near it and "
            f"there is no steady state to correct. Refine a stable one, from mf.equilibria."
        )
    if fault:
        raise ModelError(_FAULTS[int(fault)])
    if not is_traced(refined) and result._root.size <= 8 and refined.is_local:
        warnings.warn(refined._scope(), stacklevel=2)
    return refined


def _require_jumps(dynamics: Dynamics, following: bool, order: int) -> None:
    if (fast := dynamics.model.fast_process()) is None:
        result_shapes(_hamiltonian_at_start, dynamics)  # a model without jumps refuses
    elif following or order == 2:
        what = "along a trajectory" if following else "to order 2"
        raise ModelError(
            f"This model has two time scales, and its refinement {what} is not built in. Refine "
            f"an equilibrium to order 1, or use mf.simulate."
        )
    else:
        fast.transitions()  # which may be too many


def _hamiltonian_at_start(dynamics: Dynamics) -> Array:
    return dynamics.model.hamiltonian(dynamics.start, dynamics.start, 2.0)


@first_order_kernel
def _sources(dynamics: Dynamics, x: Array) -> Sources:
    return (averaged_sources if dynamics.model.fast_process() else plain_sources)(dynamics, x)


def _flat_metrics(dynamics: Dynamics, x: Array) -> dict[str, Array]:
    return dynamics.metrics(x.reshape(dynamics.shape))


def _variances(dynamics: Dynamics, x: Array, w: Array) -> dict[str, Array]:
    slopes = jax.jacfwd(partial(_flat_metrics, dynamics))(x)
    return jax.tree.map(lambda g: jnp.sum(g @ w * g, axis=-1), slopes)


def _on_tangent(equation: Equation, x: AnyArray) -> tuple[AnyArray, Sources]:
    """A matrix with the tangent space's spectrum and a stable eigenvalue for each law; and the
    sources, with only that part of their offset which changes a conserved total."""
    xp, matrix = namespace(x), finite_part(equation.kernels(dense_jacobian, x)[1])
    sources = _sources(equation.kernels.dynamics, x)
    if equation.laws.is_empty:
        return matrix, sources._replace(offset=None)
    normal = (equation if xp is np else equation.differentiable()).laws.normal(xp.eye(x.size)).T
    matrix = matrix - matrix @ normal
    offset = None if sources.offset is None else normal @ sources.offset
    return matrix - magnitude(matrix) * normal, sources._replace(offset=offset)


def _at_rest(eq: Equilibrium, state: AnyArray, order: int) -> tuple[Refinement, AnyArray, AnyArray]:
    """The refinement, the number of the first assumption that fails, and whether it is slow to
    settle. With a `state` in NumPy, so is the algebra."""
    xp, dynamics, x, shape = namespace(state), Dynamics(eq.model), state.ravel(), state.shape
    matrix, sources = _on_tangent(equation := pose(Kernels(dynamics), x, xp=xp), x)
    first, settling = first_moments(dynamics, x, matrix, sources)
    moments = [first, second_moments(dynamics, x, matrix, first)] if order == 2 else [first]
    terms, variances = _metric_terms(dynamics, x, moments, sources.measures)
    means = state, *(moment.mean.reshape(shape) for moment in moments)
    checked = equation, x, matrix, first, terms, sources
    fault, sizes = _fault(*(checked if xp is np else lax.stop_gradient(checked)))
    covariance = first.square.reshape(shape + shape)
    refined = Refinement(eq.model, None, covariance, means, (eq.metrics, *terms), variances, *sizes)
    # At a bifurcation the Jacobian itself may vanish, so the model's rates are taken nearby too.
    nearby = equation.region.clip(x + (abs(x) + equation.scale) * uniform(x.shape, 0, xp) / 16)
    nearby = constant(nearby)
    local = Local(nearby, *linearise(equation.kernels, Form.DENSE, None, nearby))
    rate = xp.fmax(magnitude(matrix), equation.fastest_rate(local))
    return refined, fault, rate * settling > _SLOW_SETTLING


@kernel
def _metric_terms(
    dynamics: Dynamics, x: Array, moments: list[Moments], measures: dict
) -> tuple[list, dict]:
    """Their corrections of each order, and their variances."""
    metrics = partial(_flat_metrics, dynamics)
    terms = [first_term(metrics, x, moments[0])]
    terms[0].update({name: terms[0][name] + measures[name] for name in measures})
    terms += [second_term(metrics, x, *moments)] if moments[1:] else []
    return terms, _variances(dynamics, x, moments[0].square)


@first_order_kernel
def _probes(dynamics: Dynamics, x: Array, w: Array, steps: Array, way: Array) -> tuple:
    """The slopes of the drift and of the metrics along `way`, after each of the `steps`; and the
    least sizes that keep clear of a discontinuity and of a kink."""

    def both(x: Array) -> tuple:
        return dynamics.drift(x), _flat_metrics(dynamics, x)

    slopes = jax.vmap(lambda step: slope(both, way)(x + step * way))(steps)
    return slopes, _clearance(dynamics, {}, jnp.zeros(()), x, w)[:2]


def _clearance(dynamics: Dynamics, schedule: Schedule, t: Array, x: Array, w: Array) -> Array:
    """The least size that keeps clear of a discontinuity, and then the `Nearness` of a kink."""

    def metrics(t: Array, x: Array) -> Array:
        return with_comparisons(metric_entries, dynamics_at(dynamics, schedule, t), x)

    def near(function: Field | None) -> Array:
        surfaces = Surfaces(field_of(dynamics, schedule), t, x, function)
        return jnp.stack(nearness(surfaces, dynamics.region, t, x, w))

    least, nearest = jnp.zeros(()), jnp.zeros(2)
    if may_have_kinks(dynamics):
        least, nearest = least_size(dynamics_at(dynamics, schedule, t), x, w), near(None)
    if may_have_kinks(dynamics, metric_entries):
        nearest = jnp.maximum(nearest, near(metrics))
    return jnp.append(least, nearest)


def _fault(
    equation: Equation, x: AnyArray, matrix: AnyArray, first: Moments, terms: list, sources: Sources
) -> tuple[AnyArray, AnyArray]:
    """The number of the first assumption that fails, or 0; and the least sizes of `_probes`."""
    xp, dynamics, w = namespace(x), equation.kernels.dynamics, first.square
    # A typical fluctuation, scaled down. A smooth function has nearly one slope on both sides.
    way = finite_or_zero(w @ (uniform(x.shape, 0, xp) - 0.3))
    steps = np.array([-_NEAR_STEP, _NEAR_STEP, -_FAR_STEP, _FAR_STEP])
    way = way * magnitude(x) / magnitude(way)
    (of_drift, of_metrics), sizes = _probes(dynamics, x, w, steps, way)

    def flat(values: object, rows: int) -> AnyArray:
        return xp.hstack(
            [xp.zeros((rows, 1)), *(v.reshape(rows, -1) for v in jax.tree.leaves(values))]
        )

    def kinked(slopes: AnyArray) -> AnyArray:
        near, far = abs(slopes[0] - slopes[1]), abs(slopes[2] - slopes[3])
        return ((near > 0.5 * far) & (near > _LEAST_KINK * magnitude(slopes[0]))).any()

    noise, (shift, other) = sources.noise, sources.shifts
    leak = abs(equation.laws.normal(noise @ uniform(x.shape, 0, xp))).max()
    residual = abs(kronecker_sum(matrix, w) + noise).max()
    faults = [
        leak > NEGLIGIBLE * magnitude(abs(noise).sum(axis=1)),
        ~(residual <= NEGLIGIBLE * (magnitude(noise) + magnitude(matrix) * abs(w).max())),
        ~(
            abs(shift - other).max()
            <= _AGREEMENT * magnitude(shift) + NEGLIGIBLE * magnitude(noise)
        ),
        kinked(of_drift) | ~xp.isfinite(first.mean).all(),
        kinked(flat(of_metrics, steps.size)) | ~xp.isfinite(flat(terms, 1)).all(),
        sizes[0] > _MOST_REFUSED,
    ]
    return xp.select(faults, [6, 1, 3, 2, 4, 5], 0), sizes


def _along(dynamics: Dynamics, run: Trajectory, schedule: Schedule) -> Refinement:
    run = unless(run._jumped, _FAULTS[5], run)
    if may_hide_kinks(dynamics):
        warnings.warn(_HIDDEN, stacklevel=3)
    xs = run.xs.reshape(run.ts.size, -1)
    try:
        rows = follow(dynamics, run.ts, xs[0], schedule)
    except SolverError as error:
        raise SolverError(
            f"The rates are not smooth on this trajectory, or its fluctuations blow up. {error}"
        ) from None
    astray = lax.stop_gradient(~(jnp.max(jnp.abs(rows.x - xs)) <= _SAME_PATH * magnitude(xs)))
    message = (
        "The trajectory does not solve this model's ODE. Pass refine the schedule that it was "
        "integrated with, leave out any impulses, or integrate it with a smaller rtol."
    )
    refined, count = _over_time(run, schedule, unless(astray, message, rows))
    refined = unless(count > _GRAZING, _GRAZES, refined)
    return unless(refined._least_size > _MOST_REFUSED, _FAULTS[5], refined)


@jit
def _over_time(run: Trajectory, schedule: Schedule, rows: Rows) -> tuple[Refinement, Array]:
    """The refinement, and the `individuals` of the kink that it comes nearest to."""
    base = Dynamics(run.model)

    def terms(t: Array, row: Rows) -> tuple:
        dynamics, (x, v, w, _) = dynamics_at(base, schedule, t), row
        bias = first_term(partial(_flat_metrics, dynamics), x, Moments(v, w))
        clearance = _clearance(*lax.stop_gradient((base, schedule, t, x, w)))
        return bias, _variances(dynamics, x, w), clearance

    biases, variances, clearances = lax.map(lambda row: terms(*row), (run.ts, rows))
    at_events = jnp.append(0, lax.stop_gradient(rows.nearness[-1, :, 0]))
    *sizes, count = jnp.maximum(clearances.max(axis=0), at_events)
    covariance = rows.covariance.reshape(run.xs.shape + run.xs.shape[1:])
    limits = type(biases)({name: run.metrics[name] for name in biases})  # without any totals
    means, metrics = (run.xs, rows.bias.reshape(run.xs.shape)), (limits, biases)
    return Refinement(run.model, run.ts, covariance, means, metrics, variances, *sizes), count
