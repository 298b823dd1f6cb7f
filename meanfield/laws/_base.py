"""What every law has."""

import abc
import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._display import figures
from .._display.tables import Table, format_value
from .._errors import ModelError, SolverError, is_traced
from .._lazy import Axes, pd
from .._model.params import as_floats, known_value, require
from .._numerics.compiling import jit
from .._numerics.tolerances import HUGE, TINY
from .._storage.stored import StoredModule

_POINTWISE = ("pdf", "pmf", "cdf", "sf", "ppf", "laplace", "laplace_sf", "pgf")
_AXIS_LABELS = {"pdf": "density", "pmf": "P(X = x)", "cdf": "P(X ≤ x)", "sf": "P(X > x)"}
_SPAN = 1e-12, 1e4  # in means: where the bulk of a law is first looked for
_LARGEST_MEAN, _HEAVY_SCALE = 1e290, 1e8  # past the first that overflows, and the second stands in
_ON_ATOM = 1e-13  # of an atom's place: a quantile this near is the atom
_BEFORE_JUMP = 1e-6  # of a plot's margin: a point this far left of a jump draws it upright
_TIE = 1e-15  # of a probability: a few roundings


def _pointwise(method: Callable) -> Callable:
    """Compile a method that is written for a vector of points, and let it take any array."""

    @jit
    @functools.wraps(method)
    def compiled(self: "Law", x: Array) -> Array:
        missing = jnp.isnan(x)  # must not reach the loops that all points share
        return jnp.where(missing, jnp.nan, method(self, jnp.where(missing, 0.5, x)))

    @functools.wraps(method)
    def call(self: "Law", points: Any) -> Array:
        name = method.__name__
        is_complex = name in ("laplace", "laplace_sf", "pgf") and jnp.iscomplexobj(points)
        x = jnp.asarray(points) if is_complex else as_floats(points, f"The argument of {name}")
        if name == "ppf" and (q := known_value(x)) is not None:
            require(~((q < 0) | (q > 1)), q, "q", "a probability")
        values = compiled(self, x.ravel()).reshape(x.shape)
        if not is_traced(values) and np.any(lost := np.isnan(values) & ~np.isnan(x)):
            first = format_value(np.asarray(x)[lost][0])
            raise SolverError(
                f"{name}({first}) of {self} could not be computed to its "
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


class Law(StoredModule):
    """A probability law, as an immutable PyTree.

    A subclass writes `cdf`, `sf`, `pdf` and their like for a vector of points. They are compiled,
    and made to take numbers and arrays of any shape.
    """

    _delegates: ClassVar[bool] = False  # to another law, which compiles its own methods

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for name in () if cls._delegates else _POINTWISE:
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
            raise SolverError(f"Moment {k} of {self} could not be computed: it may not exist.")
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

    def _grid(self) -> np.ndarray:
        """Points that cover the bulk of the law, for tables and plots."""
        least, top = float(self.support()[0]), float(self.cdf(np.full(256, HUGE))[0])
        if not top > TINY:
            raise ModelError(f"The values of {self} are too large to hold in a float.")
        mean = float(self.mean())
        if least == -np.inf:
            x = mean + float(self.std()) * np.linspace(-12, 12, 256)
        else:
            scale = mean - least if mean < _LARGEST_MEAN else _HEAVY_SCALE
            x = least + np.geomspace(*_SPAN, 256) * scale
        # Zoom in with the cdf, which compiles far faster than the quantiles.
        for _ in range(3):
            cdf = np.maximum.accumulate(self.cdf(x)) / top
            first, last = np.searchsorted(cdf, [0.0005, 0.998]).clip(1, 255)
            x = np.linspace(x[first - 1], x[last], 256)
        return self._points(least if x[0] - least < 0.3 * (x[-1] - x[0]) else x[0], x[-1])

    @abc.abstractmethod
    def _points(self, low: float, high: float) -> np.ndarray: ...

    def to_pandas(self) -> "pd.DataFrame":
        """The density or mass function, the cdf and the tail, over the bulk of the law."""
        x, names = self._grid(), ["pmf" if isinstance(self, Discrete) else "pdf", "cdf", "sf"]
        return pd.DataFrame(
            {n: np.asarray(getattr(self, n)(x)) for n in names}, pd.Index(x, name="x")
        )

    def plot(self, ax: "Axes | None" = None, kind: str | None = None, **style: Any) -> "Axes":
        """Draw the density with its atoms, or the mass function; or `kind` "cdf" or "sf"."""
        own = "pmf" if isinstance(self, Discrete) else "pdf"
        if (kind := kind or own) not in (own, "cdf", "sf"):
            raise ModelError(f"kind must be {own!r}, 'cdf' or 'sf', not {kind!r}.")
        x, ax = self._grid(), figures.axes(ax, "value x", _AXIS_LABELS[kind])
        if kind == "sf":
            x = self._points(0.0, x[-1]).clip(0) if self.support()[0] >= 0 else x
            ax.set_yscale("log")
            ax.margins(x=0)
        if own == "pmf":
            marks = {"marker": "o", "markersize": 4, "linewidth": 0.6} if len(x) < 80 else {}
            style = (marks if kind == own else {"drawstyle": "steps-post"}) | style
        (line,) = ax.plot(x, getattr(self, kind)(x), **style)
        if isinstance(self, Continuous) and kind == own:
            places, masses = map(np.asarray, self.atoms())
            figures.atoms(ax, places, masses, x[-1], line.get_color())
        return figures.legend(ax)

    def __hash__(self) -> int:
        return id(self)

    def __repr__(self) -> str:
        values = [(field.name, getattr(self, field.name)) for field in dataclasses.fields(self)]
        shown = [f"{name}={format_value(value)}" for name, value in values if name[0] != "_"]
        return f"{type(self).__name__.lstrip('_')}({', '.join(shown)})"

    def _repr_html_(self) -> str:
        return Table(repr(self), [("mean", self.mean()), ("std", self.std())]).html()


@jit
def _moment(law: Law, k: int) -> Array:
    return law.raw_moment(k)


def _least_reaching(law: Law, q: Array) -> Array:
    """The quantiles of a law on [0, ∞], by bisection on the bits of the doubles."""
    law, q = lax.stop_gradient((law, q))
    least, most = law.support()
    # The law is not asked about absurd values: Markov's inequality bounds the search or else,
    # where the mean is no help, the trials climb.
    bound = jnp.fmin(jnp.fmin(2 * law.mean() / (1 - q), most), jnp.inf)

    def bits(x: Any) -> Array:
        return lax.bitcast_convert_type(x + 0.0 * jnp.nan_to_num(q), int)

    def narrow(state: tuple) -> tuple:
        low, high, lost, first = state
        climb = jnp.minimum(jnp.maximum(low + (6 << 52), bits(1.0)), bits(HUGE))
        middle = jnp.where(high == bits(jnp.inf), climb, low + (high - low + 1) // 2)
        middle = jnp.where(first, low + 1, middle)  # the least value itself may be an atom
        x, lower = lax.bitcast_convert_type(middle, float), q < 0.5
        # Each tail is asked only if some quantile needs it.
        below = lax.cond(lower.any(), lambda: law.cdf(x), lambda: q)
        above = lax.cond(lower.all(), lambda: q, lambda: law.sf(x))
        surplus = jnp.where(lower, below - q, 1 - q - above)
        low, high = jnp.where(surplus >= 0, low, middle), jnp.where(surplus >= 0, middle, high)
        return low, high, lost | jnp.isnan(surplus), False

    def is_open(state: tuple) -> Array:
        low, high, lost, _ = state
        return jnp.any((high - low > 1) & (low < bits(HUGE)) & ~lost & (q > 0) & (q < 1))

    _, high, lost, _ = lax.while_loop(is_open, narrow, (bits(least) - 1, bits(bound), q < 0, True))
    x = jnp.where(lost, jnp.nan, lax.bitcast_convert_type(high, float))
    return jnp.where(q == 0, least, jnp.where(q == 1, most, x))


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

    def log_laplace_pdf(self, s: Array) -> Array:
        """The logarithm of the transform of the density, for complex s."""
        places, masses = self.atoms()
        return jnp.log(self.laplace(s) - jnp.exp(-s[:, None] * places) @ masses)

    def log_laplace_sf(self, s: Array) -> Array:
        """The logarithm of `laplace_sf`, for complex s."""
        return jnp.log(self.laplace_sf(s))

    def decay(self) -> Array:
        """A rate at which the tail surely falls: the transform exists for Re s > −decay."""
        return jnp.zeros(())

    def atoms(self) -> tuple[Array, Array]:
        """The values that have positive probability, and those probabilities."""
        return jnp.zeros(0), jnp.zeros(0)

    def ppf(self, q: Any) -> Array:
        x, (places, masses) = _least_reaching(self, q), self.atoms()
        places = jnp.where(jnp.isfinite(places), places, -1.0)
        on_atom = (jnp.abs(x[:, None] - places) <= _ON_ATOM * places) & (masses > 0)
        inner = (q > 0) & (q < 1) & jnp.isfinite(x) & ~on_atom.any(axis=1)
        start = jnp.where(inner, x, 1.0)

        def slope(linear: Callable, b: Array) -> Array:
            density = linear(jnp.ones_like(b))
            return b / jnp.where(inner, density, 1.0)

        root = lax.custom_root(lambda x: self.cdf(x) - q, start, lambda _, x: x, slope)
        atom = jnp.sum(jnp.where(on_atom, places, 0.0), axis=1)
        return jnp.where(inner, root, jnp.where(on_atom.any(axis=1), atom, x))

    def _points(self, low: float, high: float) -> np.ndarray:
        places = np.asarray(self.atoms()[0])
        margin = 0.03 * ((high - low) or high or 1.0)
        jumps = places[(places >= low) & (places <= high)]
        steps = np.linspace(low - margin, high + margin, 400)
        return np.unique(np.r_[steps, jumps, jumps - _BEFORE_JUMP * margin])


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
        return jnp.ceil(_least_reaching(self, jnp.where(q == 1, q, q * (1 - _TIE))))

    def _points(self, low: float, high: float) -> np.ndarray:
        return np.unique(np.round(np.linspace(np.floor(low), np.ceil(high) + 1, 400)))
