"""Each cluster's share of a score, for a single fit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ghlsim.gof.scores.projection import Addition, Projection, whitening
from ghlsim.support.arrays import Floats, Ints

_TIE = 1e-9  # between the keys that order the clusters
_MOST_SKEWNESS_WITHOUT_FLOOR = 1


def _standardised(values: Floats) -> Floats:
    return (values - values.mean()) / (values.std() or 1)


def _ordered_by_content(projection: Projection, codes: Ints) -> Ints:
    """Number the clusters by what they hold, so that neither labels nor row order decide signs.

    The keys mean nothing: they only need to differ between clusters that differ. The first does not
    depend on how the model's columns are coded, and the second settles its rare ties.
    """
    fit = projection.fits
    residual = _standardised(projection.residual[0])
    leverage = projection.leverage[0] * len(codes) / max(fit.kept.sum(), 1)
    first_key = np.bincount(
        codes, residual + np.cos(_standardised(fit.eta[0]) + residual + leverage)
    )
    order = np.argsort(first_key)
    is_new = np.diff(first_key[order], prepend=-np.inf) > _TIE
    if not is_new.all():
        mixture = residual.copy()
        for place, column in enumerate(fit.data.design[0]):
            mixture += np.sqrt(place + 2) * _standardised(column)
        second_key = np.bincount(codes, np.cos(mixture))
        order = order[np.lexsort((second_key[order], np.cumsum(is_new)))]
    return np.argsort(order)[codes]


@dataclass(frozen=True)
class ClusterScores:
    projection: Projection

    @cached_property
    def codes(self) -> Ints:
        """Each row's cluster, counted from 0."""
        given = self.projection.fits.data.clusters
        assert given is not None
        _, codes = np.unique(given[0], return_inverse=True)
        return _ordered_by_content(self.projection, codes)

    @cached_property
    def count(self) -> int:
        return int(self.codes.max()) + 1

    def totals(self, values: Floats) -> Floats:
        """Sum values that are (column, row) over each cluster."""
        return np.array([np.bincount(self.codes, column) for column in values])

    @cached_property
    def _scores_of_coefficients(self) -> Floats:
        return self.totals(self.projection.directions[0] * self.projection.residual)

    def _parts(self, addition: Addition) -> tuple[Floats, Floats, Floats]:
        """Return W, WQ and the T for which U = T (W − WQQᵀ) is orthonormal."""
        weighted = addition.columns * self.projection.root_weight
        inside = weighted @ self.projection.directions[0].T
        products = weighted @ weighted.T
        covariance = products - inside @ inside.T
        return weighted, inside, whitening(covariance, products.diagonal(), addition.trim)

    @cached_property
    def residual_skewness(self) -> float:
        centred = self.projection.residual[0] - self.projection.residual.mean()
        squares = centred**2
        variance = squares.mean()
        if variance == 0:
            return 0.0
        cubes = squares * centred  # numpy takes a third power many times more slowly
        return float(cubes.mean() / variance**1.5)

    @property
    def has_floor(self) -> bool:
        return abs(self.residual_skewness) > _MOST_SKEWNESS_WITHOUT_FLOOR

    @cached_property
    def _dispersion(self) -> float:
        residual = self.projection.residual[0]
        return float((residual**2).sum() / (len(residual) - self.projection.fits.kept.sum()))

    @cached_property
    def _correlation(self) -> float:
        """That of two residuals in one cluster, kept between 0 and 1."""
        residual = self.projection.residual
        sizes = np.bincount(self.codes)
        pairs = (sizes * (sizes - 1)).sum()
        if pairs == 0:
            return 0.0
        products = (self.totals(residual) ** 2).sum() - (residual**2).sum()
        return float(np.clip(products / (self._dispersion * pairs), 0, 1))

    @cached_property
    def _totals_of_directions(self) -> Floats:
        return self.totals(self.projection.directions[0])

    def sums(self, addition: Addition) -> tuple[Floats, float]:
        """Return Σ U r in each cluster, as (degree of freedom, cluster), and a floor.

        U is an orthonormal basis of the part of the added columns that the model does not span.
        Where the residuals are skewed, the sums' squares can fall far short of their variance: an
        addition may touch few rows, and no event among them. The floor is then what they would
        come to on average, if the residuals had one variance and correlation. Otherwise it is 0.
        """
        weighted, inside, transform = self._parts(addition)
        floor = 0.0
        if self.has_floor:
            floor = self._dispersion * (1 - self._correlation) * len(transform)
            if self._correlation > 0:
                totals = transform @ (self.totals(weighted) - inside @ self._totals_of_directions)
                floor += self._dispersion * self._correlation * (totals**2).sum()
        weighted *= self.projection.residual
        sums = transform @ (self.totals(weighted) - inside @ self._scores_of_coefficients)
        return sums, floor

    def loadings(self, addition: Addition) -> Floats:
        """Return the combination of U, of length 1, along which the residuals lie most."""
        weighted, inside, transform = self._parts(addition)
        basis = transform @ (weighted - inside @ self.projection.directions[0])
        combination = (basis @ self.projection.residual[0]) @ basis
        return combination / (np.linalg.norm(combination) or 1)
