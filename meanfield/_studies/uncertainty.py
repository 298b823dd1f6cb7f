"""How errors in the data move a least-squares estimate, and what the data leave open."""

from typing import Any

import numpy as np

from .._numerics.tolerances import NEGLIGIBLE

# An effect this small, beside those of single parameters, is lost in the solver's errors.
_DEGENERATE = 1e-6
_INVOLVED = 1e-3  # a parameter with more than this part in such a direction is left open
# Correlations at which two estimates cannot be told apart: always, and if they are vague too.
_COLLINEAR, _NEARLY_COLLINEAR = 0.9999, 0.99


class Linear:
    """The estimate as a linear function of the data. `weights` has a row for each replica,
    with one over each point's variance, or 0 in a gap."""

    def __init__(self, jacobian: np.ndarray, weights: np.ndarray) -> None:
        self._jacobian, self._weights = jacobian, weights
        matrix = jacobian * np.sqrt(weights.sum(axis=0))[:, None]
        lengths = np.linalg.norm(matrix, axis=0)
        self._idle = lengths <= NEGLIGIBLE * lengths.max()
        lengths = np.where(self._idle, np.inf, lengths)
        square = np.vstack([matrix / lengths, np.zeros((len(lengths),) * 2)])
        _, singular, directions = np.linalg.svd(square, full_matrices=False)
        kept = singular > _DEGENERATE
        self._open = np.linalg.norm(directions[~kept], axis=0) > _INVOLVED
        half = directions[kept] / singular[kept, None] / lengths
        self.independent = (
            half.T @ half
        )  # the covariance, if the weights are those of independent errors

    def _moves(self, errors: np.ndarray) -> np.ndarray:
        return errors @ self._jacobian @ self.independent

    def of_replicas(self, residuals: np.ndarray) -> np.ndarray:
        """The covariance, from how differently the replicas pull."""
        moves = self._moves(np.nan_to_num(residuals) * self._weights)
        return moves.T @ moves * len(moves) / (len(moves) - 1)

    def of_process(self, runs: np.ndarray) -> Any:
        """The covariance, if each replica is like one of these runs."""
        patterns, counts = np.unique(self._weights, axis=0, return_counts=True)
        return sum(
            k * np.atleast_2d(np.cov(self._moves(runs * weights).T))
            for weights, k in zip(patterns, counts)
        )

    def with_gaps(self, covariance: np.ndarray) -> np.ndarray:
        """Infinite variances for what the data leave open."""
        covariance = np.where(self._open | self._open[:, None], np.nan, covariance)
        covariance[self._open, self._open] = np.inf
        return covariance

    def ambiguities(
        self, covariance: np.ndarray, tolerated: np.ndarray, labels: list[str]
    ) -> list[str]:
        """`tolerated` is the standard error at which each unknown is as good as not known."""
        errors = np.sqrt(np.diag(covariance))
        known = np.where(errors > 0, errors, np.inf)
        partners = np.abs(covariance / np.outer(known, known) * (1 - np.eye(len(errors)))).max(
            axis=1
        )
        vague = errors > tolerated
        mixed = (
            (self._open & ~self._idle)
            | (partners > _COLLINEAR)
            | ((errors > tolerated / 4) & (partners > _NEARLY_COLLINEAR))
        )
        names = np.array(labels)
        doubts = [
            f"The data say little or nothing about {name}."
            for name in names[(self._idle | vague) & ~mixed]
        ]
        if mixed.any():
            doubts.append(
                f"The data cannot tell {' and '.join(names[mixed])} apart: a change in one is made "
                f"up for by the others. Fix one of them, or observe more."
            )
        return doubts


def correlated(residuals: np.ndarray, noise: float) -> bool:
    """Whether residuals, by replica and time, resemble their neighbours beyond doubt."""
    rows = [
        row[~np.isnan(row)] for row in np.moveaxis(residuals, 1, -1).reshape(-1, residuals.shape[1])
    ]
    squares = np.concatenate(rows) ** 2
    products = np.concatenate([row[1:] * row[:-1] for row in rows])
    if squares.mean() <= noise**2:
        return False
    # The signs alone tell too, where a few large residuals hide the rest.
    shares = products.sum() / squares.sum(), np.sign(products).sum() / squares.size
    return bool(max(shares) > max(0.25, 2.5 / np.sqrt(squares.size)))
