"""Random models whose equilibria and bifurcations are known, written in awkward units.

Each family is drawn in natural units, where NumPy gives the answer. Then every entry, time and the
parameter get a unit within 1e±12, and a range is widened by up to 1e12. A family compiles once.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import meanfield as mf


class Rescaled(mf.Model):
    field: Callable  # of (y, r, c), in natural units
    shape: str  # of the space
    c: jax.Array
    r: float
    start: jax.Array
    units: jax.Array
    r_unit: float
    speed: float
    top: jax.Array
    idle: int = 0  # further states, which relax to 1 and touch nothing

    def drift(self, x):
        x, rest = jnp.split(x, [self.start.size])
        dy = self.field(x / self.units, self.r / self.r_unit, self.c)
        return jnp.append(self.speed * self.units * jnp.asarray(dy), 1 - rest)

    def initial_state(self):
        return jnp.append(self.start, np.full(self.idle, 0.5))

    @property
    def space(self):
        if self.shape == "box":
            top = jnp.append(self.top, np.full(self.idle, 2.0))
            return mf.Box(0 * top, top)
        return {"free": mf.Box(), "positive": mf.Box(0), "simplex": mf.Simplex()}[self.shape]


def rescaled(random, field, shape, c, start, r=0.0, conserves=False):
    """The start is in the model's units, or else says nothing of them."""

    def units(*size):
        return 10.0 ** (random.uniform(-12, 12, size) * (random.random(size) < 0.8))

    entries = np.ones(len(start)) if shape == "simplex" else units(len(start))
    x0 = entries * start
    top = 1e3 * entries * 10 ** (random.uniform(0, 12) * random.integers(2))
    if not conserves and random.random() < 0.4:
        x0 = np.minimum(np.full(len(start), random.choice([0, 0.1, 1])), top / 2)
    r_unit = units()
    return Rescaled(field, shape, c, r * r_unit, x0, entries, r_unit, units(), top)


def kind_in_natural_units(model, y, laws):
    jacobian = np.asarray(_jacobian(model.field, jnp.asarray(y), model.r / model.r_unit, model.c))
    if laws:  # the sum is conserved
        jacobian = jacobian[:-1, :-1] - jacobian[:-1, -1:]
    up = np.append(np.linalg.eigvals(jacobian).real > 0, np.zeros(model.idle, bool))
    return "unstable" if up.all() else "saddle" if up.any() else "stable"


_jacobian = jax.jit(
    lambda field, y, r, c: jax.jacfwd(lambda y: jnp.asarray(field(y, r, c)))(y), static_argnums=0
)


class Roots(NamedTuple):
    model: Rescaled
    roots: list
    laws: int = 0


def _product(y, r, c):
    return -jnp.prod(y[:, None] - c, axis=1)


def _spread_roots(random, count):
    """Neighbours lie from a millionth of their size apart, to a hundredfold."""
    gaps = 10 ** random.uniform(-6, 2, count)
    gaps = np.where(random.random(count) < 0.5, gaps, random.uniform(0.1, 2, count))
    roots = np.cumprod(1 + gaps)
    return roots / roots[-1] * random.uniform(1, 100)


def product(random):
    c = _spread_roots(random, 5)
    return Roots(rescaled(random, _product, "box", c[None], [random.uniform(0, 2)]), c[:, None])


def signed_product(random):
    c = (
        _spread_roots(random, 5)
        * random.choice([-1, 1, 1], 5)
        * (np.arange(5) != random.integers(9))
    )
    return Roots(rescaled(random, _product, "free", c[None], [random.normal()]), c[:, None])


def _sheared(y, r, c):
    return _product(jnp.array([y[0], y[1] - y[0]]), r, c)


def sheared_products(random):
    c = np.array([_spread_roots(random, 3), _spread_roots(random, 3)])
    c[0] /= max(1, c[0].max() / c[1].min())  # or the shear would round close roots into one
    roots = [(a, a + b) for a, b in itertools.product(*c)]
    return Roots(rescaled(random, _sheared, "positive", c, random.uniform(0, 2, 2)), roots)


def _lotka_volterra(y, r, c):
    return c[0] * y * (1 - c[1:] @ y)


def _on_supports(n, solve):
    roots = []
    for support in map(np.array, itertools.product([False, True], repeat=n)):
        y = np.zeros(n)
        y[support] = solve(support) if support.any() else []
        roots += [y] * bool(np.all(y[support] > 0))
    return roots


def lotka_volterra(random):
    matrix = np.eye(4) + random.uniform(-0.2, 1.8, (4, 4)) * (1 - np.eye(4))
    roots = _on_supports(4, lambda s: np.linalg.solve(matrix[s][:, s], np.ones(s.sum())))
    c = np.vstack([10 ** random.uniform(-2, 2, 4), matrix])
    return Roots(
        rescaled(random, _lotka_volterra, "positive", c, random.uniform(0.01, 1, 4)), roots
    )


def _replicator(y, r, c):
    return y * (c @ y - y @ c @ y / y.sum())


def replicator(random, shape="positive"):
    """On a Box, the conserved total has the inverse units as its coefficients."""
    payoff = random.normal(size=(4, 4))

    def mixture(support):
        weights = np.linalg.solve(payoff[support][:, support], np.ones(support.sum()))
        return weights / weights.sum()

    start = random.dirichlet(np.ones(4))
    model = rescaled(random, _replicator, shape, payoff, start, conserves=True)
    return Roots(model, _on_supports(4, mixture)[1:], laws=1)


def _hill(y, r, c):
    return [r + c[0] * y[1] ** 4 / (1 + y[1] ** 4) - y[0], c[1] * (y[0] - y[1])]


def hill(random):
    leak, gain = 10 ** random.uniform(-6, -0.3), 10 ** random.uniform(0, 2)
    roots = np.roots([-1, leak + gain, 0, 0, -1, leak])
    roots = roots[(roots.imag == 0) & (roots.real > 0)].real
    c = np.array([gain, 10 ** random.uniform(-3, 3)])
    model = rescaled(random, _hill, "positive", c, random.uniform(0, 2, 2), leak)
    return Roots(model, [(y, y) for y in roots])


def _sirs(y, r, c):
    infection = r * y[0] * y[1]
    return [c[0] * y[2] - infection, infection - y[1], y[1] - c[0] * y[2]]


def sirs(random):
    beta, waning, seed = 10 ** random.uniform([-0.5, -4, -8], [2, 1, -1])
    start = [1 - seed, seed, 0]
    model = rescaled(random, _sirs, "positive", np.array([waning]), start, beta, conserves=True)
    ill = (1 - 1 / beta) * waning / (1 + waning)
    return Roots(model, [(1, 0, 0)] + [(1 / beta, ill, ill / waning)] * bool(beta > 1), laws=1)


ROOT_FAMILIES = {
    "product": product,
    "signed product": signed_product,
    "sheared products": sheared_products,
    "Lotka-Volterra": lotka_volterra,
    "replicator": replicator,
    "replicator on a simplex": lambda random: replicator(random, "simplex"),
    "Hill": hill,
    "SIRS": sirs,
}


def check_roots(model, roots, laws):
    """Every root is listed once, with its kind; and `equilibrium` gives one.

    That is a stable one, if there is any and the start is in the model's units.
    """
    roots, found = np.array(roots, float), mf.equilibria(model)
    kinds = [kind_in_natural_units(model, y, laws) for y in roots]

    def number(eq):
        (i,) = np.flatnonzero(
            np.isclose(eq.x[: roots.shape[1]] / model.units, roots, 1e-8, 0).all(axis=1)
        )
        return i

    assert sorted(map(number, found)) == list(range(len(roots))), (found, roots)
    assert [eq.stability.kind for eq in found] == [kinds[number(eq)] for eq in found]
    assert found.completeness.kind in ("search", "index sum passed")
    reached, start = kinds[number(mf.equilibrium(model))], np.abs(model.start / model.units)
    if "stable" in kinds and np.all((start > 1e-3) & (start < 10)):
        assert reached == "stable"


class Points(NamedTuple):
    model: Rescaled
    span: tuple
    points: list  # of a kind and a place, in natural units
    branches: int


def _widened(random, low, high):
    wide = 10 ** (random.uniform(0, 12, 2) * (random.random(2) < 0.7))
    return (low * wide[0] if low <= 0 else low / wide[0]), high * wide[1]


def _cubic(y, r, c):
    return r - c[2] + c[0] * (y - c[1]) - (y - c[1]) ** 3


def cubic(random):
    """The folds may lie within 1e-12 of each other, around a state that is not small."""
    slope, centre = 10 ** random.uniform(-8, 1), random.normal() * random.integers(2)
    fold = np.sqrt(4 * slope**3 / 27)
    shift = random.normal() * random.integers(2) * min(1, 1e6 * fold)
    model = rescaled(random, _cubic, "free", np.array([slope, centre, shift]), [random.normal()])
    points = [("fold", shift - fold), ("fold", shift + fold)]
    return Points(model, _widened(random, -20, 20), points, 1)


def hill_switch(random):
    gain = random.uniform(1.1, 1.7)
    turns = np.roots([1, 0, 0, 0, 2, -4 * gain, 0, 0, 1])
    turns = turns[(turns.imag == 0) & (turns.real > 0)].real
    points = [("fold", r) for r in sorted(turns - gain * turns**4 / (1 + turns**4))]
    c = np.array([gain, 10 ** random.uniform(-3, 3)])
    model = rescaled(random, _hill, "positive", c, random.uniform(0, 2, 2))
    return Points(model, _widened(random, random.choice([0, 1e-4]), 2), points, 1)


def _budworm(y, r, c):
    return r * y * (1 - y / c[0]) - y**2 / (1 + y**2)


def budworm(random):
    capacity = 10 ** random.uniform(1, 6)
    turns = np.roots([2, -capacity, 0, capacity])
    turns = turns[turns > 0]
    points = [("fold", r) for r in sorted(turns / (1 + turns**2) / (1 - turns / capacity))]
    model = rescaled(random, _budworm, "positive", np.array([capacity]), [random.uniform(0, 2)])
    return Points(model, _widened(random, 1e-6, 1), points, 2)


def epidemic(random):
    return Points(sirs(random).model, _widened(random, 0.3, 2), [("branch", 1)], 2)


def _predation(y, r, c):
    eaten = y[0] * y[1] / (1 + y[0])
    return [y[0] * (1 - y[0] / r) - eaten, c[1] * (eaten - c[0] * y[1])]


def enrichment(random):
    """Rosenzweig and MacArthur's: the predator invades, and then the two oscillate."""
    c = np.array([random.uniform(0.1, 0.9), 10 ** random.uniform(-2, 2)])
    prey = c[0] / (1 - c[0])
    model = rescaled(random, _predation, "positive", c, random.uniform(0.1, 2, 2), 1.0)
    points = [("branch", prey), ("hopf", 1 + 2 * prey)]
    return Points(model, _widened(random, 0.05, 30), points, 3)


def _pitchfork(y, r, c):
    z = y[0] - c[1] * y[1]
    return [(r - c[0]) * z - z**3, 1 - y[1]]


def pitchfork(random):
    c = random.normal(size=2) * random.integers(2, size=2)
    model = rescaled(random, _pitchfork, "free", c, random.normal(size=2))
    return Points(model, _widened(random, -5, 5), [("branch", c[0])], 2)


POINT_FAMILIES = {
    "cubic": cubic,
    "Hill switch": hill_switch,
    "budworm": budworm,
    "epidemic": epidemic,
    "enrichment": enrichment,
    "pitchfork": pitchfork,
}


def check_points(model, span, points, branches):
    diagram = mf.continuation(model, "r", np.multiply(span, model.r_unit))
    found = [(point.kind, point.parameter / float(model.r_unit)) for point in diagram.points]
    assert [kind for kind, _ in found] == [kind for kind, _ in points], (diagram, points)
    places = np.array([place for _, place in points])
    width = np.ptp(places) if len(places) > 1 else 1.0
    errors = np.abs([place for _, place in found] - places)
    assert np.all(
        errors <= 1e-8 * np.minimum(width, np.abs(places) + 1e-4) + 1e-14 * np.abs(places)
    )
    assert len(diagram.branches) == branches, diagram
    assert not any("stalled" in end for branch in diagram.branches for end in branch.ends), diagram
