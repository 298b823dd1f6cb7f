"""The equations that hold at a bifurcation, and the normal form of a Hopf point."""

import itertools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._conservation.laws import Echelon, Laws
from .._equilibria.equilibrium import equilibrium
from .._equilibria.point import Equilibrium
from .._model.derived import Derived
from .._model.dynamics import Dynamics
from .._model.kernels import Kernels, drift, jacobian_product
from .._model.params import Params
from .._model.reduction import Reduction
from .._model.spaces import Box
from .._model.varied import Varied
from .._numerics.arrays import AnyArray, uniform
from .._numerics.tolerances import NEGLIGIBLE
from .._roots.equation import Equation, equation_of, pose, reduced_equation, same_laws
from .._roots.tolerances import ACCURACY, SAFETY
from .._spectra.spectrum import Modes

_NUDGE = 1 / 16  # as a share of a size: far enough to be off any special point, and still nearby


class Critical(Derived):
    """An equilibrium with an eigenvalue on the imaginary axis, as the root of a larger system.

    The unknowns are the state, the eigenvector and the parameter or, for a Hopf point, the state,
    the two parts of the eigenvector, the frequency and the parameter. For a branch point they are
    the state, the left eigenvector, a push along it that is zero, and the parameter (Moore, 1980).
    """

    start: Array
    ends: tuple[float, float] = eqx.field(static=True)  # of the parameter's range
    varied: Varied = eqx.field(static=True)
    kind: str
    _laws: Laws | None  # unless they move with the parameters

    @property
    def hopf(self) -> bool:
        return self.kind == "hopf"

    def initial_state(self) -> Array:
        return self.start

    def _parts(self, z: AnyArray) -> tuple[AnyArray, ...]:
        return tuple(z[: -1 if self.kind == "fold" else -2].reshape(2 + self.hopf, -1))

    def _form(self, p: Array) -> Dynamics:
        dynamics = Dynamics(self.varied.set(self.base.model, p))
        return dynamics if self.hopf else dynamics.reduced

    @property
    def space(self) -> Box:
        form = self._form(self.start[-1])
        # The bounds of a reduction move with the parameter, and only guide its search.
        space = Box(-np.inf, np.inf) if isinstance(form.model, Reduction) else form.space
        lower, upper = (np.ravel(bound) for bound in space.bounds(form.shape))
        free = np.full(self.start.size - lower.size - 1, np.inf)
        return Box(np.r_[lower, -free, self.ends[0]], np.r_[upper, free, self.ends[1]])

    def _residual_at(self, p: Array) -> tuple[Callable[[Array], Array], Echelon]:
        equation = pose(Kernels(form := self._form(p)), laws=self._laws, xp=jnp)
        equation = equation.differentiable() if self._laws is None else equation
        laws = equation.laws.echelon(self._parts(self.start)[0])
        return lambda x: equation.residual(x, drift(form, x), laws), laws

    def drift(self, z: Array) -> Array:
        x, *vectors = self._parts(z)
        norms = [sum(v @ v for v in vectors) - 1]
        if self.kind == "branch":
            value, back = jax.vjp(lambda x, p: self._residual_at(p)[0](x), x, z[-1])
            in_state, in_parameter = back(vectors[0])
            return jnp.hstack([value + z[-2] * vectors[0], in_state, in_parameter, *norms])
        residual, laws = self._residual_at(z[-1])
        images = [jax.jvp(residual, (x,), (v,))[1] for v in vectors]
        if self.hopf:
            (real, imaginary), turn = vectors, z[-2] * ~laws.dependent
            images = [images[0] + turn * imaginary, images[1] - turn * real]
            _, first_real, first_imaginary = self._parts(self.start)
            norms.append(first_real @ imaginary - first_imaginary @ real)  # fixes the phase
        return jnp.concatenate([residual(x), *images, jnp.stack(norms)])


def critical_system(
    eq: Equilibrium, varied: Varied, kind: str, ends: tuple[float, float] = (-np.inf, np.inf)
) -> Critical:
    """The system whose root is the bifurcation at `eq`."""
    equation, x = _equation_and_root(eq, hopf := kind == "hopf")
    value, vector, left = _critical_mode(equation.modes(x), hopf)
    parts = [vector.real, vector.imag, [value.imag]] if hopf else [vector.real]
    if kind == "branch":
        parts = [left.real / np.linalg.norm(left.real), [0.0]]
    start = np.concatenate([x, *parts, [float(varied.get(eq.model))]])
    dynamics = Dynamics(eq.model)
    params = {
        k: jax.device_put(np.asarray(v) * (1 + _NUDGE * uniform(v.shape, i, np)))
        for i, (k, v) in enumerate(dict.items(dynamics.params))
    }
    other = (equation_of if hopf else reduced_equation)(dynamics.with_params(params), None)
    laws = equation.laws if same_laws(equation, other) else None
    return Critical(dynamics, jax.device_put(start), ends, varied, kind, laws)


def unfolding(system: Critical) -> list[str]:
    """The parameters whose change would part the branches at a branch point."""
    dynamics, (x, left) = system.base, system._parts(np.asarray(system.start))

    def push(params: Params) -> Array:
        return equilibrium(system._with(params), guess=system.start).x[-2]

    equation, slopes = reduced_equation(dynamics), jax.grad(push)(dynamics.params)
    terms = equation.scale @ abs(left) / equation.time_scale(x + _NUDGE * equation.scale)
    changes = {
        k: np.where(np.equal(v, 0), 1, v) * slopes[k] for k, v in dict.items(dynamics.params)
    }
    return [name for name in changes if not np.all(np.abs(changes[name]) <= NEGLIGIBLE * terms)]


def _equation_and_root(eq: Equilibrium, full: bool) -> tuple[Equation, np.ndarray]:
    if full and eq.model.reduction() is not None:
        return equation_of(Dynamics(eq.model), eq.x), np.asarray(eq.x).ravel()
    return reduced_equation(Dynamics(eq.model)), np.asarray(eq._root).ravel()


def _critical_mode(modes: Modes, hopf: bool) -> tuple[complex, np.ndarray, np.ndarray]:
    """The eigenvalue on the axis, its eigenvector q of length 1, and the left one with p·q = 1."""
    values, right, left = modes
    i = np.argmin(
        np.where(values.imag > 0, np.abs(values.real), np.inf) if hopf else np.abs(values)
    )
    q = right[:, i] / np.linalg.norm(right[:, i])
    return values[i], q if hopf else q.real / np.linalg.norm(q.real), left[:, i] / (left[:, i] @ q)


def _third_derivatives(
    dynamics: Dynamics, x: Array, u: Array, v: Array, w: Array
) -> tuple[Array, Array]:
    """B(u, v) and C(u, v, w)."""

    def second(x: Array) -> Array:
        return jax.jvp(lambda x: jacobian_product(dynamics, x, u), (x,), (v,))[1]

    return jax.jvp(second, (x,), (w,))


def hopf_normal_form(eq: Equilibrium) -> tuple[float, float]:
    """The frequency and the first Lyapunov coefficient, in MatCont's normalisation.

    The coefficient is 0 where it is lost in rounding.
    """
    equation, x = _equation_and_root(eq, True)
    value, q, p = _critical_mode(equation.modes(x), True)

    def forms(*vectors: np.ndarray) -> list[np.ndarray]:
        # Multilinear, so complex arguments are expanded into their real and imaginary parts.
        parts = [[(1, v.real), (1j, v.imag)] for v in vectors]
        choices = list(itertools.product(*parts))
        directions = np.array([[v for _, v in choice] for choice in choices]).swapaxes(0, 1)
        values = equation.kernels(_third_derivatives, x, *directions)
        weights = np.array([[w for w, _ in choice] for choice in choices])
        second = weights[:, :2].prod(axis=1) * (weights[:, 2] == 1)
        return [w @ v for w, v in zip((second, weights.prod(axis=1)), values)]

    (doubled, cubic), (steady, _) = forms(q, q, q.conj()), forms(q, q.conj(), q)
    steady, doubled = equation.solve(x, steady.real), equation.solve(x, doubled, 2j * value.imag)
    terms = np.array(
        [p @ cubic, 2 * p @ forms(q, steady, q)[0], p @ forms(q.conj(), doubled, q)[0]]
    )
    coefficient = terms.sum().real / 2
    resolved = abs(coefficient) > SAFETY * ACCURACY * np.abs(terms).sum()
    return float(value.imag), float(coefficient * resolved)
