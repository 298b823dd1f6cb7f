"""The equations that hold at a bifurcation, and the normal form of a Hopf point."""

import itertools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._equilibria.equation import Equation, equation_of, same_laws
from .._equilibria.linearisation import Linearisation, Modes
from .._equilibria.point import Equilibrium, reduced_equation
from .._equilibria.structured import Structured, linearisation
from .._equilibria.tolerances import ACCURACY, SAFETY
from .._model.base import Model, Reduction
from .._model.dynamics import Dynamics
from .._model.laws import Laws
from .._model.spaces import Box
from .._model.tangent import linearised
from .._model.varied import Varied
from .._numerics.arrays import uniform
from .._numerics.compiling import jit


class Critical(Model):
    """An equilibrium with an eigenvalue on the imaginary axis, as the root of a larger system.

    The unknowns are the state, the eigenvector and the parameter or, for a Hopf point, the state,
    the two parts of the eigenvector, the frequency and the parameter.
    """

    model: Model
    start: Array
    ends: tuple[float, float] = eqx.field(static=True)  # of the parameter's range
    varied: Varied = eqx.field(static=True)
    hopf: bool
    laws: Laws | None  # unless they move with the parameters

    _may_conserve: ClassVar[bool] = False  # the model's own laws are built in

    def initial_state(self) -> Array:
        return self.start

    def _parts(self, z: Array) -> tuple[Array, ...]:
        return tuple(z[: -1 - self.hopf].reshape(2 + self.hopf, -1))

    def _form(self, p: Array) -> Dynamics:
        dynamics = Dynamics(self.varied.set(self.model, p))
        return dynamics if self.hopf else dynamics.reduced

    @property
    def space(self) -> Box:
        form = self._form(self.start[-1])
        # The bounds of a reduction move with the parameter, and only guide its search.
        space = Box(-np.inf, np.inf) if isinstance(form.model, Reduction) else form.space
        lower, upper = (np.ravel(bound) for bound in space.bounds(form.shape))
        free = np.full(self.start.size - lower.size - 1, np.inf)
        return Box(np.r_[lower, -free, self.ends[0]], np.r_[upper, free, self.ends[1]])

    def drift(self, z: Array) -> Array:
        (x, *vectors), equation = self._parts(z), Equation(self._form(z[-1]), laws=self.laws)
        laws = equation.laws.echelon(self._parts(self.start)[0])

        def residual(x: Array) -> Array:
            return equation.residual(x, equation.drift(x), laws)

        images = [linearised(residual, x)(v) for v in vectors]
        norms = [sum(v @ v for v in vectors) - 1]
        if self.hopf:
            (real, imaginary), turn = vectors, z[-2] * ~laws.dependent
            images = [images[0] + turn * imaginary, images[1] - turn * real]
            _, first_real, first_imaginary = self._parts(self.start)
            norms.append(first_real @ imaginary - first_imaginary @ real)  # fixes the phase
        return jnp.concatenate([residual(x), *images, jnp.stack(norms)])


def critical_system(
    eq: Equilibrium, varied: Varied, hopf: bool, ends: tuple[float, float] = (-np.inf, np.inf)
) -> Critical:
    """The system whose root is the bifurcation at `eq`."""
    equation, local = _local(eq, hopf)
    value, vector, _ = _critical_mode(local.modes(), hopf)
    parts = [vector.real, vector.imag, [value.imag]] if hopf else [vector.real]
    start = np.concatenate([local.x, *parts, [float(varied.get(eq.model))]])
    dynamics = Dynamics(eq.model)
    params = {
        k: v * (1 + uniform(v.shape, i) / 16)
        for i, (k, v) in enumerate(dict.items(dynamics.params))
    }
    other = (equation_of if hopf else reduced_equation)(dynamics.with_params(params), None)
    laws = equation.laws if same_laws(equation, other) else None
    return Critical(eq.model, jnp.asarray(start), ends, varied, hopf, laws)


def _local(eq: Equilibrium, full: bool) -> tuple[Equation, Linearisation | Structured]:
    if full and eq.model.reduction() is not None:
        equation, x = equation_of(Dynamics(eq.model), eq.x), eq.x
    else:
        equation, x = reduced_equation(Dynamics(eq.model), None), eq._root
    return equation, linearisation(equation, x.ravel())


def _critical_mode(modes: Modes, hopf: bool) -> tuple[complex, np.ndarray, np.ndarray]:
    """The eigenvalue on the axis, its eigenvector q of length 1, and the left one with p·q = 1."""
    values, right, left = modes
    i = np.argmin(
        np.where(values.imag > 0, np.abs(values.real), np.inf) if hopf else np.abs(values)
    )
    q = right[:, i] / np.linalg.norm(right[:, i])
    return values[i], q if hopf else q.real / np.linalg.norm(q.real), left[:, i] / (left[:, i] @ q)


@jit
def _third_derivatives(equation: Equation, x: Any, vectors: Any) -> tuple[Array, Array]:
    """B(u, v) and C(u, v, w), for each row (u, v, w) of `vectors`."""

    def forms(u: Array, v: Array, w: Array) -> tuple[Array, Array]:
        def second(x: Array) -> Array:
            return jax.jvp(lambda x: linearised(equation.drift, x)(u), (x,), (v,))[1]

        return jax.jvp(second, (x,), (w,))

    return jax.vmap(forms)(*jnp.moveaxis(vectors, 1, 0))


def hopf_normal_form(eq: Equilibrium) -> tuple[float, float]:
    """The frequency and the first Lyapunov coefficient, in MatCont's normalisation.

    The coefficient is 0 where it is lost in rounding.
    """
    equation, local = _local(eq, True)
    value, q, p = _critical_mode(local.modes(), True)

    def forms(*vectors: np.ndarray) -> list[np.ndarray]:
        # Multilinear, so complex arguments are expanded into their real and imaginary parts.
        parts = [[(1, v.real), (1j, v.imag)] for v in vectors]
        choices = list(itertools.product(*parts))
        values = _third_derivatives(
            equation, local.x, np.array([[v for _, v in c] for c in choices])
        )
        weights = np.array([[w for w, _ in choice] for choice in choices])
        second = weights[:, :2].prod(axis=1) * (weights[:, 2] == 1)
        return [w @ np.asarray(v) for w, v in zip((second, weights.prod(axis=1)), values)]

    (doubled, cubic), (steady, _) = forms(q, q, q.conj()), forms(q, q.conj(), q)
    steady, doubled = (
        -local.solve(b[:, None], shift)[:, 0]
        for shift, b in [(0, steady), (2j * value.imag, doubled)]
    )
    terms = np.array(
        [p @ cubic, 2 * p @ forms(q, steady, q)[0], p @ forms(q.conj(), doubled, q)[0]]
    )
    coefficient = terms.sum().real / 2
    resolved = abs(coefficient) > SAFETY * ACCURACY * np.abs(terms).sum()
    return float(value.imag), float(coefficient * resolved)
