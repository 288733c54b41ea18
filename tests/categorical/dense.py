"""The categorical models from their definitions, one cluster and one pair at a time.

Nothing here is shared with the package: the residuals are plain indicators, D is a numerical
derivative, and the tables come from the textbook root and from proportional fitting.
"""

from itertools import combinations

import numpy as np
from scipy import stats
from scipy.linalg import block_diag
from scipy.special import softmax

CDFS = {
    "logit": stats.logistic.cdf,
    "probit": stats.norm.cdf,
    "cloglog": stats.gumbel_l.cdf,
    "loglog": stats.gumbel_r.cdf,
    "cauchy": stats.cauchy.cdf,
}


def both_above(a, b, log_odds):
    """Plackett's p11."""
    psi = np.exp(log_odds)
    if abs(log_odds) < 1e-12:
        return a * b
    s = 1 + (psi - 1) * (a + b)
    return (s - np.sqrt(s * s - 4 * psi * (psi - 1) * a * b)) / (2 * (psi - 1))


def agreement_table(first, second, log_odds):
    table = np.exp(np.eye(len(first)) * log_odds / 2)
    for _ in range(100_000):
        table *= (first / table.sum(axis=1))[:, None]
        ratio = second / table.sum(axis=0)
        table *= ratio
        if np.abs(ratio - 1).max() < 1e-14:
            return table
    raise AssertionError("Proportional fitting did not settle.")


def agreement_slopes(table):
    """d log p / d log psi: half the residual of [c == d] on rows and columns, weighted by p."""
    size = len(table)
    unit, ones, root = np.eye(size), np.ones((size, 1)), np.sqrt(table.ravel())
    design = np.hstack([np.kron(unit, ones), np.kron(ones, unit)])[:, 1:]
    fitted = design @ np.linalg.lstsq(design * root[:, None], unit.ravel() * root)[0]
    return (unit - fitted.reshape(size, size)) / 2


class Ordinal:
    """`design` is (rows, K - 1, coefficients), and `codes` count from 0."""

    def __init__(self, design, codes, offset=0.0, link="logit"):
        self.design, self.codes, self.link = design, codes, link
        self.offset = np.reshape(offset, (-1, 1))
        self.indicators = self.indicate(codes[:, None], np.arange(design.shape[1])).astype(float)

    indicate = staticmethod(np.greater)

    def means(self, beta):
        return CDFS[self.link](self.design @ beta + self.offset)

    def probabilities(self, beta):
        return -np.diff(self.means(beta), axis=1, prepend=1, append=0)

    def own_block(self, mu):
        return np.minimum.outer(mu, mu) - np.outer(mu, mu)

    def pair(self, j, k, mu, log_odds):
        """P(z_jc = 1, z_kd = 1), and the pair's score and information."""
        a, b = mu[j][:, None], mu[k][None]
        both = both_above(a, b, log_odds)
        cells = np.array([[1 - a - b + both, b - both], [a - both, both]])
        slope = 1 / (1 / cells).sum(axis=(0, 1))
        score = 0.0
        for (c, d), v in np.ndenumerate(slope):
            one, other = int(self.indicators[j, c]), int(self.indicators[k, d])
            score += (1 if one == other else -1) * v / cells[one, other, c, d]
        return both, score, slope.sum()


class Nominal(Ordinal):
    """The last category is the reference."""

    indicate = staticmethod(np.equal)

    def probabilities(self, beta):
        return softmax(np.pad(self.design @ beta + self.offset, ((0, 0), (0, 1))), axis=1)

    def means(self, beta):
        return self.probabilities(beta)[:, :-1]

    def own_block(self, mu):
        return np.diag(mu) - np.outer(mu, mu)

    def pair(self, j, k, mu, log_odds):
        table = agreement_table(*(np.append(mu[r], 1 - mu[r].sum()) for r in (j, k)), log_odds)
        slopes = agreement_slopes(table)
        return table[:-1, :-1], slopes[self.codes[j], self.codes[k]], (table * slopes**2).sum()


def jacobian(function, point, step=1e-4):
    """Central differences of fourth order, on a new last axis."""

    def difference(move):
        return function(point + move) - function(point - move)

    moves = step * np.eye(len(point))
    return np.stack([(8 * difference(h) - difference(2 * h)) / (12 * step) for h in moves], -1)


def repaired(covariance, blocks, floor=0.05):
    root = block_diag(*map(np.linalg.cholesky, blocks))
    values, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, covariance).T))
    lifted, width = vectors * np.maximum(values, floor) @ vectors.T, len(blocks[0])
    undo = []
    for start in range(0, len(lifted), width):
        values, vectors = np.linalg.eigh(lifted[start : start + width, start : start + width])
        undo.append(vectors / np.sqrt(values) @ vectors.T)
    outer = root @ block_diag(*undo)
    return outer @ lifted @ outer.T


def cluster_terms(model, groups, pair_design, beta, gamma, weights=None, repair=False):
    """Each cluster's stacked score and slope. ``pair_design(j, k)`` is a pair's h."""
    mu, slopes_of_mu = model.means(beta), jacobian(model.means, beta)
    weights = np.ones(len(mu)) if weights is None else weights
    scores, slopes = [], []
    for label in np.unique(groups):
        rows = np.flatnonzero(groups == label)
        blocks = [[None] * len(rows) for _ in rows]
        score, slope = np.zeros(len(gamma)), np.zeros((len(gamma), len(gamma)))
        for place, row in enumerate(rows):
            blocks[place][place] = model.own_block(mu[row])
        for (one, j), (other, k) in combinations(enumerate(rows), 2):
            h = np.array(pair_design(j, k), dtype=float)
            both, t, information = model.pair(j, k, mu, h @ gamma)
            blocks[one][other] = both - np.outer(mu[j], mu[k])
            blocks[other][one] = blocks[one][other].T
            weight = np.sqrt(weights[j] * weights[k])
            score += weight * t * h
            slope += weight * information * np.outer(h, h)
        covariance = np.block(blocks)
        if repair:
            covariance = repaired(covariance, [blocks[j][j] for j in range(len(rows))])
        d = slopes_of_mu[rows].reshape(-1, len(beta))
        levers = np.linalg.solve(covariance, d).T * weights[rows].repeat(mu.shape[1])
        scores.append(np.append(levers @ (model.indicators - mu)[rows].ravel(), score))
        slopes.append(block_diag(levers @ d, slope))
    return np.array(scores), np.array(slopes)
