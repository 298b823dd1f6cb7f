"""The equations that hold at a bifurcation, and the normal form of a Hopf point."""

import itertools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._equilibria.equation import Equation, equation_of, fastest_rate, same_laws
from .._equilibria.equilibrium import equilibrium
from .._equilibria.linearisation import Linearisation, Modes
from .._equilibria.point import Equilibrium, reduced_equation
from .._equilibria.structured import Structured, linearisation
from .._equilibria.tolerances import ACCURACY, SAFETY
from .._model.base import Model, Reduction
from .._model.dynamics import Dynamics
from .._model.laws import Echelon, Laws
from .._model.spaces import Box
from .._model.tangent import linearised
from .._model.varied import Varied
from .._numerics.arrays import uniform
from .._numerics.compiling import jit
from .._numerics.tolerances import NEGLIGIBLE

_NUDGE = 1 / 16  # as a share of a size: far enough to be off any special point, and still nearby


class Critical(Model):
    """An equilibrium with an eigenvalue on the imaginary axis, as the root of a larger system.

    The unknowns are the state, the eigenvector and the parameter or, for a Hopf point, the state,
    the two parts of the eigenvector, the frequency and the parameter. For a branch point they are
    the state, the left eigenvector, a push along it that is zero, and the parameter (Moore, 1980).
    """

    model: Model
    start: Array
    ends: tuple[float, float] = eqx.field(static=True)  # of the parameter's range
    varied: Varied = eqx.field(static=True)
    kind: str
    laws: Laws | None  # unless they move with the parameters

    _may_conserve: ClassVar[bool] = False  # the model's own laws are built in

    @property
    def hopf(self) -> bool:
        return self.kind == "hopf"

    def initial_state(self) -> Array:
        return self.start

    def _parts(self, z: Array) -> tuple[Array, ...]:
        return tuple(z[: -1 if self.kind == "fold" else -2].reshape(2 + self.hopf, -1))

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

    def _residual_at(self, p: Array) -> tuple[Callable[[Array], Array], Echelon]:
        equation = Equation(self._form(p), laws=self.laws)
        laws = equation.laws.echelon(self._parts(self.start)[0])
        return lambda x: equation.residual(x, equation.drift(x), laws), laws

    def drift(self, z: Array) -> Array:
        x, *vectors = self._parts(z)
        norms = [sum(v @ v for v in vectors) - 1]
        if self.kind == "branch":
            value, back = jax.vjp(lambda x, p: self._residual_at(p)[0](x), x, z[-1])
            in_state, in_parameter = back(vectors[0])
            return jnp.hstack([value + z[-2] * vectors[0], in_state, in_parameter, *norms])
        residual, laws = self._residual_at(z[-1])
        images = [linearised(residual, x)(v) for v in vectors]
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
    equation, local = _local(eq, hopf := kind == "hopf")
    value, vector, left = _critical_mode(local.modes(), hopf)
    parts = [vector.real, vector.imag, [value.imag]] if hopf else [vector.real]
    if kind == "branch":
        parts = [left.real / np.linalg.norm(left.real), [0.0]]
    start = np.concatenate([local.x, *parts, [float(varied.get(eq.model))]])
    dynamics = Dynamics(eq.model)
    params = {
        k: v * (1 + _NUDGE * uniform(v.shape, i))
        for i, (k, v) in enumerate(dict.items(dynamics.params))
    }
    other = (equation_of if hopf else reduced_equation)(dynamics.with_params(params), None)
    laws = equation.laws if same_laws(equation, other) else None
    return Critical(eq.model, jnp.asarray(start), ends, varied, kind, laws)


def unfolding(system: Critical) -> list[str]:
    """The parameters whose change would part the branches at a branch point."""
    dynamics, (x, *_) = Dynamics(system.model), system._parts(system.start)

    def push(params: Any) -> Array:
        moved = eqx.tree_at(lambda s: s.model, system, dynamics.with_params(params).model)
        return equilibrium(moved, guess=system.start).x[-2]

    equation = reduced_equation(dynamics, None)
    terms = (
        fastest_rate(equation, x + _NUDGE * equation.scale)
        * equation.scale
        @ abs(system._parts(system.start)[1])
    )
    slopes = jax.grad(push)(dynamics.params)
    changes = {
        name: slopes[name] * jnp.where(v == 0, 1, v) for name, v in dict.items(dynamics.params)
    }
    return [name for name in changes if not jnp.all(jnp.abs(changes[name]) <= NEGLIGIBLE * terms)]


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
