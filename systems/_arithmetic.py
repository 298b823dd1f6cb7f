"""Power series, by which moments of any order come; bisection; and quick indexing."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def series_product(a: list[Any], b: list[Any]) -> list[Any]:
    return [sum(a[j] * b[k - j] for j in range(k + 1)) for k in range(len(a))]


def series_quotient(a: list[Any], b: list[Any]) -> list[Any]:
    terms: list[Any] = []
    for k, value in enumerate(a):
        terms.append((value - sum(terms[j] * b[k - j] for j in range(k))) / b[0])
    return terms


def bisect(is_past: Callable[[Array], Array], low: Any, high: Any) -> tuple[Array, Array]:
    """The two sides of the point from which `is_past` holds."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        past = is_past(middle)
        return jnp.where(past, ends[0], middle), jnp.where(past, middle, ends[1])

    return lax.fori_loop(0, 60, halve, (jnp.asarray(low, float), jnp.asarray(high, float)))


def take(x: Array, index: np.ndarray) -> Array:
    """x[index], several times faster for indices that are known to be in range."""
    return x.at[index.astype(np.int32)].get(mode="promise_in_bounds", wrap_negative_indices=False)
