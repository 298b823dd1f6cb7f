"""What every law has."""

import abc
import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._display import figures
from .._display.tables import Table, format_value
from .._errors import ModelError, SolverError, is_traced
from .._model.params import as_floats, known_value, require

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_POINTWISE = ("pdf", "pmf", "cdf", "sf", "ppf", "laplace", "laplace_sf", "pgf")


def _pointwise(method: Callable) -> Callable:
    """Compile a method that is written for a vector of points, and let it take any array."""
    compiled = eqx.filter_jit(method)

    @functools.wraps(method)
    def call(self: "Law", points: Any) -> Array:
        name = method.__name__
        is_complex = name in ("laplace", "laplace_sf", "pgf") and jnp.iscomplexobj(points)
        x = jnp.asarray(points) if is_complex else as_floats(points, f"The argument of {name}")
        if name == "ppf" and (q := known_value(x)) is not None:
            require(~((q < 0) | (q > 1)), q, "q", "a probability")
        values = compiled(self, x.ravel()).reshape(x.shape)
        if not is_traced(values) and np.any(lost := np.isnan(values) & ~np.isnan(x)):
            raise SolverError(
                f"{name}({format_value(x[lost][0])}) of {self} could not be computed to its "
                f"accuracy: the law is not smooth there, or the argument is outside its domain.",
                values,
            )
        return values

    return call


def parameter(value: Any, name: str, rule: str = "positive", ndim: int = 0) -> Array:
    """A law's parameter as an array, checked against its rule where it is known."""
    array = as_floats(value, name)
    if array.ndim != ndim or array.size == 0:
        kind = ["one number", "a list of numbers", "a matrix"][ndim]
        raise ModelError(f"{name} must be {kind}; it has shape {array.shape}.")
    if (x := known_value(array)) is not None:
        rules = {"positive": x > 0, "at least 0": x >= 0, "in [0, 1)": (x >= 0) & (x < 1)}
        require(np.isfinite(x) & rules.get(rule, True), x, name, rule)
    return array


class Law(eqx.Module):
    """A probability law, as an immutable PyTree.

    A subclass writes `cdf`, `sf`, `pdf` and their like for a vector of points. They are compiled,
    and made to take numbers and arrays of any shape.
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for name in _POINTWISE:
            method = vars(cls).get(name)
            if method is not None and not getattr(method, "__isabstractmethod__", False):
                setattr(cls, name, _pointwise(method))

    @abc.abstractmethod
    def cdf(self, x: Any) -> Array:
        """P(X ≤ x), atoms included."""

    @abc.abstractmethod
    def sf(self, x: Any) -> Array:
        """P(X > x), which stays accurate where 1 − cdf would not."""

    @abc.abstractmethod
    def raw_moment(self, k: int) -> Array:
        """E[Xᵏ] for k ≥ 1: what a subclass writes, for `moment` to call."""

    def moment(self, k: int) -> Array:
        """E[Xᵏ]."""
        if not hasattr(k, "__index__") or k < 0:
            raise ModelError(f"The order of a moment must be a whole number, not {k}.")
        value = _moment(self, operator.index(k)) if k else jnp.ones(())
        if not is_traced(value) and np.isnan(value):
            raise SolverError(f"Moment {k} of {self} came out as NaN: it may not exist.")
        return value

    def mean(self) -> Array:
        return self.moment(1)

    def var(self) -> Array:
        second = self.moment(2)
        return jnp.where(jnp.isinf(second), second, second - self.mean() ** 2)

    def std(self) -> Array:
        return jnp.sqrt(self.var())

    def median(self) -> Array:
        return self.ppf(0.5)

    def support(self) -> tuple[Any, Any]:
        """The least and the greatest value."""
        return 0.0, jnp.inf

    @abc.abstractmethod
    def ppf(self, q: Any) -> Array:
        """The least x with cdf(x) ≥ q."""

    def rvs(self, size: Any = None, random_state: Any = None) -> np.ndarray:
        """Samples, as a NumPy array. `random_state` is a seed or a NumPy generator."""
        if isinstance(random_state, Array) and random_state.dtype != int:  # a JAX key
            random_state = np.asarray(jax.random.key_data(random_state))
        shape = () if size is None else tuple(np.atleast_1d(size))
        return self.sample(np.random.default_rng(random_state), int(np.prod(shape))).reshape(shape)[
            ()
        ]

    def sample(self, random: np.random.Generator, count: int) -> np.ndarray:
        """A vector of samples: what a subclass may write, for `rvs` to call."""
        return np.asarray(self.ppf(random.random(count)))

    @abc.abstractmethod
    def grid(self) -> np.ndarray:
        """Points that cover the bulk of the law, for tables and plots."""

    def to_pandas(self) -> "pd.DataFrame":
        """The density or mass function, the cdf and the tail, over the bulk of the law."""
        import pandas as pd

        x, names = self.grid(), ["pmf" if isinstance(self, Discrete) else "pdf", "cdf", "sf"]
        return pd.DataFrame(
            {n: np.asarray(getattr(self, n)(x)) for n in names}, pd.Index(x, name="x")
        )

    def plot(self, ax: "Axes | None" = None, kind: str | None = None, **style: Any) -> "Axes":
        """Draw `kind`: the `"pdf"` with its atoms or the `"pmf"` (the default), `"cdf"` or `"sf"`."""
        own = "pmf" if isinstance(self, Discrete) else "pdf"
        if (kind := kind or own) not in (own, "cdf", "sf"):
            raise ModelError(f"kind must be {own!r}, 'cdf' or 'sf', not {kind!r}.")
        x, ax = self.grid(), figures.axes(ax, "x", kind)
        if own == "pmf":
            marks = {"marker": "o", "markersize": 4, "linewidth": 0.6} if len(x) < 80 else {}
            style = (marks if kind == own else {"drawstyle": "steps-post"}) | style
        (line,) = ax.plot(x, getattr(self, kind)(x), **style)
        if isinstance(self, Continuous) and kind == own:
            figures.atoms(ax, *map(np.asarray, self.atoms()), x[-1], line.get_color())
        return figures.legend(ax)

    def __hash__(self) -> int:
        return id(self)

    def __repr__(self) -> str:
        values = [(field.name, getattr(self, field.name)) for field in dataclasses.fields(self)]
        shown = [f"{name}={format_value(value)}" for name, value in values if name[0] != "_"]
        return f"{type(self).__name__.lstrip('_')}({', '.join(shown)})"

    def _repr_html_(self) -> str:
        return Table(repr(self), [("mean", self.mean()), ("std", self.std())]).html()


@eqx.filter_jit
def _moment(law: Law, k: int) -> Array:
    return law.raw_moment(k)


def _least_reaching(law: Law, q: Array) -> Array:
    """The quantiles of a law on [0, ∞], by bisection on the bits of the doubles."""
    law, q = lax.stop_gradient((law, q))
    least, most = law.support()
    # Markov's inequality bounds the search, so that the law is never asked about absurd values.
    bound = jnp.fmin(jnp.fmin(2 * law.mean() / (1 - q), most), 1e300)

    def reached(x: Array) -> tuple[Array, Array]:
        low = q < 0.5
        # Each tail is asked only if some quantile needs it.
        below = lax.cond(low.any(), lambda: law.cdf(x), lambda: q)
        above = lax.cond(low.all(), lambda: q, lambda: law.sf(x))
        return jnp.where(low, below >= q, above <= 1 - q), jnp.isnan(jnp.where(low, below, above))

    def halve(i: Array, bits: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bits
        middle = jnp.where(i == 0, low + 1, low + (high - low + 1) // 2)
        enough, failed = reached(lax.bitcast_convert_type(middle, float))
        nan = lax.bitcast_convert_type(jnp.nan, int)
        high = jnp.where(failed | (high == nan), nan, jnp.where(enough, middle, high))
        return jnp.where(enough | failed, low, middle), high

    # The first trial is the least value itself, which may be an atom. Then tiny values are skipped.
    ends = [lax.bitcast_convert_type(end + 0.0 * q, int) for end in (least, bound)]
    low, high = halve(jnp.array(0), (ends[0] - 1, ends[1]))
    tiny = lax.bitcast_convert_type(1e-100 * jnp.fmin(bound, 1.0), int)
    low = jnp.minimum(jnp.maximum(low, tiny), high - 1)
    x = lax.bitcast_convert_type(lax.fori_loop(1, 64, halve, (low, high))[1], float)
    x = jnp.where((x == bound) & (bound == 1e300), jnp.inf, x)
    return jnp.where(q == 0, least, jnp.where(q == 1, most, x)) + 0 * q


class Continuous(Law):
    """A law with a density, and perhaps atoms."""

    @abc.abstractmethod
    def pdf(self, x: Any) -> Array:
        """The density, which leaves out the `atoms`."""

    @abc.abstractmethod
    def laplace(self, s: Any) -> Array:
        """E[exp(−sX)], for real or complex s."""

    def laplace_sf(self, s: Any) -> Array:
        """The transform of `sf`, (1 − laplace(s))/s. Write it out to keep its digits near 0."""
        return jnp.where(s == 0, self.mean(), (1 - self.laplace(s)) / jnp.where(s == 0, 1, s))

    def decay(self) -> Array:
        """A rate at which the tail surely falls: the transform exists for Re s > −decay."""
        return jnp.zeros(())

    def atoms(self) -> tuple[Array, Array]:
        """The values that have positive probability, and those probabilities."""
        return jnp.zeros(0), jnp.zeros(0)

    def ppf(self, q: Any) -> Array:
        x, (places, masses) = _least_reaching(self, q), self.atoms()
        on_atom = (jnp.abs(x[:, None] - places) <= 1e-15 * places) & (masses > 0)
        inner = (q > 0) & (q < 1) & jnp.isfinite(x) & ~on_atom.any(axis=1)
        start = jnp.where(inner, x, 1.0)

        def slope(linear: Callable, b: Array) -> Array:
            density = linear(jnp.ones_like(b))
            return b / jnp.where(inner, density, 1.0)

        root = lax.custom_root(lambda x: self.cdf(x) - q, start, lambda _, x: x, slope)
        atom = jnp.sum(jnp.where(on_atom, places, 0.0), axis=1)
        return jnp.where(inner, root, jnp.where(on_atom.any(axis=1), atom, x))

    def grid(self) -> np.ndarray:
        places = np.asarray(self.atoms()[0])
        top = float(self.cdf(1e300)) if np.isinf(places).any() else 1.0
        low, high = np.asarray(self.ppf(top * np.array([0.0005, 0.995])))
        low = self.support()[0] if low - self.support()[0] < 0.3 * (high - low) else low
        margin = 0.03 * ((high - low) or high or 1.0)
        jumps = places[(places >= low) & (places <= high)]
        steps = np.linspace(low - margin, high + margin, 400)
        return np.unique(np.r_[steps, jumps, jumps - 1e-6 * margin])


class Discrete(Law):
    """A law on 0, 1, 2, …, and perhaps ∞."""

    @abc.abstractmethod
    def pmf(self, k: Any) -> Array:
        """P(X = k)."""

    @abc.abstractmethod
    def pgf(self, z: Any) -> Array:
        """E[z^X]."""

    def ppf(self, q: Any) -> Array:
        # A quantile that is hit exactly must not be passed over for a rounding error.
        return jnp.round(_least_reaching(self, jnp.where(q == 1, q, q * (1 - 1e-15))))

    def grid(self) -> np.ndarray:
        low, high = np.asarray(self.ppf(float(self.cdf(1e300)) * np.array([0.0005, 0.9995])))
        low = self.support()[0] if low < 0.3 * high else low
        return np.unique(np.round(np.linspace(low, high + 1, 400)))


def distance(first: Law, second: Law) -> float:
    """The Kolmogorov distance: the greatest gap between two cdfs, found on a refined grid."""
    x = np.unique(np.r_[first.grid(), second.grid()])
    for law in (first, second):
        if isinstance(law, Continuous):
            x = np.r_[x, np.asarray(law.atoms()[0])]
    x, worst = np.unique(x[np.isfinite(x)]), 0.0
    for _ in range(3):
        # Just left of each point too, for a gap is often widest at the foot of a jump.
        x = np.sort(np.r_[x, x - 1e-11 * np.abs(x) - 1e-300, 1e300])
        padded = np.pad(x, (0, -len(x) % 256), mode="edge").reshape(-1, 256)
        gaps = np.concatenate([np.abs(first.cdf(row) - second.cdf(row)) for row in padded])[
            : len(x)
        ]
        best, worst = int(np.argmax(gaps[:-1])), max(worst, float(gaps.max()))
        x = np.linspace(x[max(best - 2, 0)], x[min(best + 2, len(x) - 2)], 63)
        if isinstance(first, Discrete) or isinstance(second, Discrete):
            x = np.r_[x, np.round(x)]
    return worst
