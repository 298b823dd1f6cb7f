"""How far apart two laws are."""

import numpy as np

from .._numerics.tolerances import HUGE, NEGLIGIBLE, TINY
from ._base import Continuous, Discrete, Law

# Points are clipped at this many scales, so that neither they nor their quotients overflow.
_MOST_SCALES, _LARGEST_SCALE = 1e200, 1e100


def distance(first: Law, second: Law, scale: float = 0.0) -> float:
    """The least ε for which each cdf is within ε of the other, after a shift of up to ε·`scale`.

    With no `scale` this is Kolmogorov's distance, the greatest gap. With one, such as the mean, it
    is Lévy's, which also sees a sharp peak as near to an atom. Both are taken on a fine grid.

    >>> from meanfield.laws import Exponential
    >>> round(distance(Exponential(1), Exponential(2)), 4)
    0.25
    """
    laws = first, second
    points = [law._grid() for law in laws]
    points += [np.asarray(law.atoms()[0])[:200] for law in laws if isinstance(law, Continuous)]
    x = np.unique(np.concatenate(points))
    if any(isinstance(law, Discrete) for law in laws):
        x = np.union1d(x, np.round(x))
    x = x[np.isfinite(x)]
    # Just left of each point too, for a gap is often widest at the foot of a jump.
    x = np.sort(np.r_[x, x - NEGLIGIBLE * np.abs(x) - TINY, HUGE])
    blocks = np.pad(x, (0, -len(x) % 256), mode="edge").reshape(-1, 256)  # one shape to compile
    cdfs = [np.concatenate([law.cdf(block) for block in blocks])[: len(x)] for law in laws]
    if scale == 0:
        return float(np.max(np.abs(cdfs[0] - cdfs[1])))
    # Turned by 45 degrees, both graphs are functions again, and the distance is their gap.
    turned = [
        np.minimum(x, _MOST_SCALES * min(scale, _LARGEST_SCALE)) / scale + cdf for cdf in cdfs
    ]
    along = np.concatenate(turned)
    heights = [np.interp(along, u, cdf) for u, cdf in zip(turned, cdfs)]
    return float(np.max(np.abs(heights[0] - heights[1])))
