"""The model of a density-dependent population process, as its jumps and their rates."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import ModelError, is_traced
from .._model.base import Model
from .._model.dynamics import Dynamics
from .._model.jumps import Jumps
from .._model.kernels import Kernels, is_valid
from .._model.params import as_floats, known_value
from .._model.state import Labels
from .._model.tracing import trace_function
from .._numerics.arrays import EPS, AnyArray, magnitude, uniform
from .._numerics.compiling import jit, untransformed
from .._numerics.program import Program
from .._numerics.tolerances import NEGLIGIBLE
from .counts import Counts
from .ode import Built

# The size that stands for the limit. Infinity would make n / (n − 1) NaN.
LIMIT_SIZE = 2.0**100
_SMALL_SHARE = 1e-3  # of the largest entry, spread over the empty ones

CANCEL = (
    "Cancel that share, as in (a² − b²)/(a − b) = a + b, or divide by "
    "jnp.where(share > 0, share, 1)."
)


def takes_size(function: Callable, others: int = 2) -> bool:
    """Whether a rate function needs the size, after so many other arguments."""
    try:
        inspect.signature(function).bind(*[None] * others)
    except TypeError:
        return callable(function)
    except ValueError:  # it has no signature
        pass
    return False


def limit_rates(rates: Callable, x: Any, p: Any) -> Any:
    return rates(x, p, LIMIT_SIZE)


def jump_fields(
    jumps: Any, function: Callable, fields: dict, labels: Labels = None
) -> dict[str, Any]:
    """The fields that `Population` adds to those of `Built`."""
    example = labels, fields["_x0"], fields["_params"]
    sized: Program | str | None = None  # the rates at a size n, or why n cannot be traced
    jumps = Jumps(jumps, fields["_x0"].shape)
    if takes_size(function):
        limit = trace_function(partial(limit_rates, function), "rates", *example)
        try:
            sized = trace_function(function, "rates", *example, np.float64(1))
        except ModelError as error:
            sized = _Refusal(str(error))
    else:
        limit = trace_function(function, "rates", *example)
    return {"_jumps": jumps, "_limit_rates": limit, "_sized_rates": sized}


@jax.tree_util.register_static
class _Refusal(str):
    pass


class Population(Built):
    _jumps: Jumps = eqx.field(static=True)
    _limit_rates: Program
    _sized_rates: Program | str | None

    _has_rate_by_rule: ClassVar[bool] = True

    def __check_init__(self) -> None:
        Model.__check_init__(self)
        if not is_traced(self) and (x0 := known_value(self.initial_state())) is not None:
            self._check_state(x0, "x0")

    def rates(self, x: Array, n: Any = LIMIT_SIZE) -> Array:
        """The rate of each jump at the state `x`, per unit of population."""
        if n is LIMIT_SIZE or self._sized_rates is None:
            rates = self._evaluate(self._limit_rates, x)
        elif isinstance(self._sized_rates, str):
            raise ModelError(self._sized_rates)
        else:
            rates = self._sized_rates(as_floats(x, "The state"), self.params, as_floats(n, "n"))
        if rates.size != len(self._jumps):
            raise ModelError(f"There are {len(self._jumps)} jumps, but {rates.size} rates.")
        return rates.ravel()

    def drift(self, x: Array) -> Array:
        return self._jumps.combine(self.rates(x)).reshape(self._x0.shape)

    def process(self, n: Any) -> Counts:
        return Counts(self, n)

    def hamiltonian(self, x: Array, momentum: Array, n: Any) -> Array:
        return self.rates(x, n) @ jnp.expm1(self._jumps.project(momentum.ravel()))

    def _title(self) -> str:
        return "population"

    def _summed_jumps(self) -> Jumps | None:
        return self._jumps

    def _rule_names(self) -> list[str]:
        names = self.state_names()
        return [
            ", ".join(f"{names[k]} {change:+g}" for k, change in zip(*row) if change)
            for row in zip(*self._jumps.by_row())
        ]

    def _jump_name(self, index: int) -> str:
        return f"jump {index}"

    def _valid(self, x: Array) -> Array:
        return super()._valid(x) & jnp.all(_rate_signs(self, x)[1])

    def _negativity(self, x: Array, slack: Array) -> Array:
        rates = self.rates(x.reshape(self._x0.shape))

        def worst() -> Array:
            change = jnp.abs(self.rates((x + slack).reshape(self._x0.shape)) - rates)
            # A rate that the state does not move, such as a scheduled one, has only its rounding.
            return jnp.max(jnp.where(rates < 0, -rates / (change + EPS * magnitude(rates)), 0.0))

        return jax.lax.cond(jnp.any(rates < 0), worst, lambda: jnp.zeros(()))

    def _check_state(self, x: np.ndarray, name: str) -> None:
        super()._check_state(x, name)
        if is_traced(self) or Kernels(Dynamics(self))(is_valid, x.ravel()):
            return
        with untransformed():
            rates, ok = jax.device_get(_rate_signs(self, x))
        if not np.all(ok):
            raise ModelError(self._invalid_rate(x, name, rates, ok))

    def _invalid_rate(self, x: np.ndarray, name: str, rates: np.ndarray, ok: np.ndarray) -> str:
        i = int(np.argmin(ok))
        where = f"at {name}" if rates[i] != 0 else f"at {name}, and negative all around it"
        if self._divides_by_zero(x, rates)[i]:
            return (
                f"The rate of {self._jump_name(i)} is {'0/0' if np.isnan(rates[i]) else 'infinite'}"
                f" at {name}, and finite nearby: it divides by the share of an empty state or "
                f"level. {CANCEL}"
            )
        return (
            f"The rate of {self._jump_name(i)} is {rates[i] + 0:g} {where}, but a rate must be "
            f"finite and not negative. Check the values in {self}."
        )

    def _divides_by_zero(self, x: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """Which rates are not finite at `x`, but would be if none of its entries were zero."""
        with untransformed():
            filled = np.where(x == 0, _SMALL_SHARE * magnitude(x) / x.size, x)
            return ~np.isfinite(rates) & np.isfinite(
                self.rates(jnp.reshape(filled, self._x0.shape))
            )

    def _groups(self) -> np.ndarray:
        return self._jumps.components()


@jit
def _rate_signs(model: Population, x: AnyArray) -> tuple[Array, Array]:
    """The rates at `x`, and which are valid. One that is zero there is judged at other states."""
    x, dynamics = x.ravel(), Dynamics(model)
    spreads = magnitude(x) * np.logspace(-3, 1, 32)[:, None]
    others = dynamics.region.sample(uniform((32, x.size)), x, spreads)
    # Half lie very near, for the flow may reach only a small part of the space.
    nearness = np.where(np.arange(32) % 2, 1, np.logspace(-12, -1, 32))[:, None]
    rates = jax.vmap(dynamics.rates)(jnp.vstack([x, x + (others - x) * nearness]))
    rounding = NEGLIGIBLE * jnp.max(jnp.abs(rates), axis=0).clip(max=magnitude(rates[0]))
    never_positive = jnp.any(rates < 0, axis=0) & ~jnp.any(rates > 0, axis=0)
    return rates[0], jnp.isfinite(rates[0]) & ~(rates[0] < -rounding) & ~never_positive
