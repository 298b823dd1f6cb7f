"""The limit laws of the three regimes, (18)–(56), and how near the exact laws are to them."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import meanfield as mf

from .._arguments import is_known
from ._balanced import FirstOccupiedPlace, InfiniteServerBusyPeriod, InfiniteServerDrainingTime
from ._exact import first_occupied
from ._tandem import Tandem

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

laws = mf.laws

OBSERVABLES = ("traversal_time", "load", "busy_period", "first_occupied", "draining_time")
REGIMES = ("heavy_traffic", "large_system", "balanced")
_LOG_APART = 30  # two laws whose means differ by e to this power share no scale
_LOG_LONG = 200  # a busy period with a mean of e to this power is exponential to the last digit


class LongExponential(laws.Continuous):
    """An exponential law, given by the logarithm of a mean that may overflow."""

    logarithm: Array

    def log_mean(self) -> Array:
        return self.logarithm

    def _scaled(self, x: Array) -> Array:
        return jnp.where(x > 0, jnp.exp(jnp.log(jnp.where(x > 0, x, 1.0)) - self.logarithm), 0.0)

    def cdf(self, x: Any) -> Array:
        return -jnp.expm1(-self._scaled(x))

    def sf(self, x: Any) -> Array:
        return jnp.exp(-self._scaled(x))

    def pdf(self, x: Any) -> Array:
        return (x >= 0) * jnp.exp(-self._scaled(x) - self.logarithm)

    def ppf(self, q: Any) -> Array:
        return jnp.exp(jnp.log(-jnp.log1p(-q)) + self.logarithm)

    def laplace(self, s: Any) -> Array:
        return jnp.where(s == 0, 1.0, jnp.exp(-self.logarithm) / (jnp.exp(-self.logarithm) + s))

    def raw_moment(self, k: int) -> Array:
        return jnp.exp(k * self.logarithm + np.log(np.arange(1, k + 1)).sum())


def profile_values(profile: Callable[[float], float], places: np.ndarray) -> np.ndarray:
    if not callable(profile):
        raise mf.ModelError("profile must be a function on (0, 1].")
    values = np.array([float(profile(u)) for u in places.tolist()])
    if (bad := np.flatnonzero(~(np.isfinite(values) & (values > 0)))).size:
        raise mf.ModelError(
            f"profile({places[bad[0]]:g}) is {values[bad[0]]:g}, but must be positive."
        )
    return values


def _cumulative(profile: Callable[[float], float], steps: int = 8192) -> np.ndarray:
    """∫φ from 0 to each of equal steps. At the two ends φ may be infinite."""
    from scipy.integrate import quad

    nodes, weights = np.polynomial.legendre.leggauss(4)
    places = (np.arange(steps)[:, None] + (nodes + 1) / 2) / steps
    parts = profile_values(profile, places.ravel()).reshape(places.shape) @ weights / (2 * steps)
    parts[0], parts[-1] = quad(profile, 0, 1 / steps)[0], quad(profile, 1 - 1 / steps, 1)[0]
    return np.r_[0, np.cumsum(parts)]


def limits(lattice: Tandem, regime: str, profile: Callable | None) -> dict[str, laws.Law]:
    arrival, gates, traversal = lattice.arrival, lattice.gates, lattice.traversal_time
    if regime not in REGIMES:
        raise mf.ModelError(f"Unknown regime {regime!r}. Known: {', '.join(REGIMES)}.")
    if profile is not None and regime != "balanced":
        raise mf.ModelError("A profile belongs to the balanced regime only.")
    if is_known(arrival) and arrival == 0:
        raise mf.ModelError("arrival is 0, but the limit laws need it to be positive.")
    found: list[laws.Law]
    if regime == "heavy_traffic":
        busy = LongExponential(jnp.sum(jnp.log(arrival / gates)) - jnp.log(arrival))
        found = [
            traversal,
            laws.Hypoexponential(gates / arrival),
            busy,
            laws.Tabulated([0, 1]),
            traversal,
        ]
    elif regime == "large_system":
        time, load = (laws.Normal(law.mean(), law.std()) for law in (traversal, lattice.load))
        busy = LongExponential(jnp.sum(jnp.log1p(arrival / gates)) - jnp.log(arrival))
        # The endless lattice of (53) goes on with the last gate, for as long as that matters.
        ratio = lax.stop_gradient(gates[-1] / arrival)
        more = 40 * (1 + float(ratio)) if is_known(ratio) else 10_000
        more = 2 ** min(int(more).bit_length(), 20)  # few sizes, so that little compiles again
        found = [time, load, busy, first_occupied(arrival, jnp.pad(gates, (0, more), "edge")), time]
    else:
        times = (
            jnp.append(0.0, jnp.cumsum(1 / gates))
            if profile is None
            else jnp.asarray(_cumulative(profile))
        )
        found = [
            laws.Deterministic(times[-1]),
            laws.Poisson(arrival * times[-1]),
            InfiniteServerBusyPeriod(arrival, times[-1]),
            FirstOccupiedPlace(arrival * times, jnp.asarray(float(gates.size))),
            InfiniteServerDrainingTime(arrival, times[-1]),
        ]
    return dict(zip(OBSERVABLES, found))


def _exact(lattice: Tandem, observable: str) -> Any:
    if observable not in OBSERVABLES:
        raise mf.ModelError(f"Unknown observable {observable!r}. Known: {', '.join(OBSERVABLES)}.")
    return getattr(lattice, observable)


def _distance(exact: Any, limit: Any, observable: str) -> float:
    if observable == "busy_period":
        logs = float(exact.log_mean()), float(limit.log_mean())
        if abs(logs[0] - logs[1]) > _LOG_APART:
            return 1.0 if logs[1] > logs[0] else _distance_to_zero(exact, logs[0])
        if logs[0] > _LOG_LONG:  # their scale is out of range
            exact, limit = laws.Exponential(1), laws.Exponential(np.exp(logs[0] - logs[1]))
    if observable == "first_occupied":
        finite = np.asarray(exact.probabilities)
        return laws.distance(exact, limit, np.arange(finite.size) @ finite / finite.sum())
    return laws.distance(exact, limit, float(exact.mean()))


def _distance_to_zero(exact: Any, log_mean: float) -> float:
    law = laws.Exponential(1) if log_mean > _LOG_LONG else exact
    return laws.distance(law, laws.Deterministic(0), float(law.mean()))


def distances(lattice: Tandem, observables: Any) -> "pd.DataFrame":
    import pandas as pd

    names = [observables] if isinstance(observables, str) else list(observables)
    exact = {name: _exact(lattice, name) for name in names}
    table = {}
    for regime in REGIMES:
        limit = limits(lattice, regime, None)
        table[regime] = {name: _distance(exact[name], limit[name], name) for name in names}
    return pd.DataFrame(table)


def plot_limits(lattice: Tandem, observable: str, ax: "Axes | None") -> "Axes":
    exact = _exact(lattice, observable)
    ax = exact.plot(ax, "cdf", color="black", linewidth=2.5, label="exact")
    drawn = ax.lines[-1].get_xdata()
    x = np.linspace(drawn[0], drawn[-1], 512)
    for regime in REGIMES:
        cdf = limits(lattice, regime, None)[observable].cdf(x)
        ax.plot(x, cdf, "--", label=regime.replace("_", " "))
    ax.set_xlabel(observable.replace("_", " "))
    ax.legend(fontsize="small")
    return ax
