"""The mean time of an escape in a birth–death chain, from the classical sum over its states."""

import dataclasses

import numpy as np

from .._builders.jumping import LIMIT_SIZE
from .._equilibria.point import Equilibrium
from .._numerics.tolerances import NEGLIGIBLE, ROUNDING
from .exits import Exit, flat
from .hamiltonian import Hamiltonian

# Past this many states, the sum takes every so many. A time that float64 can hold has n·action
# under 710, so each peak of the summand is then hundreds of terms wide.
_MOST_TERMS = 2**17
_UNLIKELY = 40.0  # a state whose logarithmic weight is this far below the start's adds nothing
_MOST_DOUBLINGS = 12  # of the stretch behind the start


@dataclasses.dataclass(frozen=True)
class Chain:
    """The states origin + place·jump. Places are multiples of 1/n, and rise towards the exit."""

    hamiltonian: Hamiltonian
    origin: np.ndarray
    jump: np.ndarray
    start: float
    exit: float
    target: float
    floor: float  # the least place: a bound, or the exit on the other side
    has_exit_behind: bool = False

    def _rates(self, places: np.ndarray, n: float) -> np.ndarray:
        """Of births and of deaths: H is birth·(eˢ − 1) + death·(e⁻ˢ − 1), where s = θ·jump."""
        xs = self.origin + places[:, None] * self.jump
        unit = np.tile(self.jump / (self.jump @ self.jump), (len(xs), 1))
        values = [self.hamiltonian(xs, s * unit, n) for s in (1, -1)]
        rates = np.linalg.solve(np.expm1([[1, -1], [-1, 1]]), values)
        return n * np.where(rates > ROUNDING * rates.sum(axis=0), rates, 0.0)

    def log_mean_time(self, n: float) -> float:
        """Of Σₖ ρₖ Σ_{j ≤ k} 1/(ρⱼ·birthⱼ), with ρₖ = ρₖ₋₁·deathₖ/birthₖ, from start to target."""
        target, floor = round(n * self.target), np.ceil(n * self.floor - NEGLIGIBLE)
        first, reach = min(round(n * self.start), target - 1), max(n * (self.exit - self.start), 1)
        for doubling in range(_MOST_DOUBLINGS):
            least = min(max(floor, first - np.ceil(reach * 2**doubling)), first)
            stride = np.ceil((target - least) / _MOST_TERMS)
            counts = np.arange(target - (stride + 1) / 2, least - 1, -stride)[::-1]
            births, deaths = self._rates((counts - (stride - 1) / 2) / n, n)
            here = int(np.searchsorted(counts, first))
            # Below a state with no deaths the chain never goes; one with no births is no way back.
            walls = (deaths[1 : here + 1] == 0) | (births[:here] == 0)
            low = np.flatnonzero(np.r_[True, walls])[-1]
            ratios = np.maximum(deaths / births, ROUNDING)[low + 1 :]
            logs = np.r_[0, np.cumsum(stride * np.log(ratios))]
            if low or least <= floor or logs[here] < -_UNLIKELY:
                break
        terms = logs + np.logaddexp.accumulate(-logs - np.log(births[low:]))
        return float(np.logaddexp.reduce(terms[here - low :]) + 2 * np.log(stride))

    def log_mean_time_or(self, other: "Chain", n: float) -> float:
        """Until its own target, or that of the `other` chain, which leads the other way.

        The chain spends the time Sᵢ∧ⱼ·Uᵢ∨ⱼ / (S·ρⱼ·birthⱼ) in state j, from the start i. Sₖ sums ρ
        below k, Uₖ sums it from k on, and S is the whole sum.
        """
        back = other.origin + other.target * other.jump - self.origin
        least, target = (
            round(n * (back @ self.jump) / (self.jump @ self.jump)),
            round(n * self.target),
        )
        target, least = max(target, least + 2), min(least, target - 2)
        stride = np.ceil((target - least) / _MOST_TERMS)
        counts = np.arange(target - stride, least, -stride)[::-1]
        births, deaths = self._rates(counts / n, n)
        floor = ROUNDING * (births + deaths)
        births, deaths = np.maximum(births, floor), np.maximum(deaths, floor)
        logs = np.r_[0, np.cumsum(stride * np.log(deaths / births))]
        below, above = np.logaddexp.accumulate(logs), np.logaddexp.accumulate(logs[::-1])[::-1]
        i, j = np.argmin(np.abs(counts - round(n * self.start))), np.arange(counts.size)
        times = below[np.minimum(i, j)] + above[np.maximum(i, j) + 1] - logs[1:] - np.log(births)
        return float(np.logaddexp.reduce(times) - below[-1] + 2 * np.log(stride))


def chain_of(way: Exit, others: list[Exit]) -> Chain | None:
    """If the model has one degree of freedom, and all its jumps are of one size."""
    crossing, moving = way.crossing, way.crossing.hamiltonian.moving
    if crossing.freedom != 1 or (jump := _common_jump(way)) is None:
        return None
    start, axis = crossing.start, np.argmax(np.abs(jump))

    def place(x: np.ndarray) -> float:
        return float((x - start)[axis] / jump[axis])

    ends = np.sort([(bound - start) / jump for bound in (crossing.lower, crossing.upper)], axis=0)
    floor, ceiling = np.nanmax(ends[0]), np.nanmin(ends[1])
    exit = place(crossing.end)
    # Past a saddle with nothing beyond, the chain is as good as gone at the mirror of its start.
    target = place(flat(way.beyond)[moving]) if isinstance(way.beyond, Equilibrium) else 2 * exit
    # The lattice of states holds the point at which an entry runs out.
    zero = ceiling if target >= ceiling * (1 - NEGLIGIBLE) or np.isinf(floor) else floor
    zero = zero if np.isfinite(zero) else place(0 * start)
    behind = [at for other in others if (at := place(flat(other.point)[moving])) < 0]
    places = np.array([0.0, exit, min(target, ceiling), max([floor, *behind])]) - zero
    chain = Chain(crossing.hamiltonian, start + zero * jump, jump, *places)
    return dataclasses.replace(chain, has_exit_behind=bool(behind))


def _common_jump(way: Exit) -> np.ndarray | None:
    """If every jump is ± this one, H(sθ) + H(−sθ) is proportional to cosh(s·θ·jump) − 1."""
    crossing = way.crossing
    direction = (crossing.end - crossing.start) / np.abs(crossing.end - crossing.start).max()
    xs = np.linspace(crossing.start, crossing.end, 34)[1:-1]
    unit = np.tile(direction / (direction @ direction), (len(xs), 1))
    once, twice = (
        sum(crossing.hamiltonian(xs, sign * s * unit, LIMIT_SIZE) for sign in (1, -1))
        for s in (1, 2)
    )
    thrice = sum(crossing.hamiltonian(xs, s * unit, LIMIT_SIZE) for s in (3, -3))
    size = np.arccosh(np.mean(twice / once) / 2 - 1)
    expected = (np.sinh(1.5 * size) / np.sinh(size / 2)) ** 2
    return size * direction if np.allclose(thrice / once, expected, NEGLIGIBLE, 0) else None
