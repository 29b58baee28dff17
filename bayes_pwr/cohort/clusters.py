"""The independent units of a trial with clusters, matched sets or weights, and what their small number costs.

A variance from m units falls short by (m - 1) / m, and is itself uncertain, as in Student's t. The sandwich, the
bootstrap and the Bayesian bootstrap each allow for both. Unequal units count by Kish's effective number.
"""

from typing import NamedTuple, Self

import numpy as np

from bayes_pwr.arrays import Floats, Ints

# The t has no variance below 2 degrees of freedom, and a Dirichlet no concentration below 0.
_LEAST_FREEDOM = 3.0
_LEAST_CONCENTRATION = 0.05


class Clusters(NamedTuple):
    """Each subject's cluster, and the degrees of freedom that the clusters leave."""

    of_subject: Ints
    group: Ints  # of each cluster. The number in a group is fixed, as the size of an arm is
    effective: Floats  # each group's number of clusters
    freedom: float  # Satterthwaite's

    @classmethod
    def of(cls, labels: Ints, cell: Ints, share: Floats) -> Self:
        """Cells that have a cluster in common are one group. `share` is each subject's part in the estimate."""
        of_subject = np.unique(labels, return_inverse=True)[1]
        group = _groups(of_subject, cell)
        own = np.bincount(of_subject, share)
        squares = np.bincount(group, own**2)
        effective = np.divide(np.bincount(group, own) ** 2, squares, out=np.ones(len(squares)), where=squares > 0)
        varies = effective > 1 + 1e-9
        terms = squares[varies] ** 2 / (effective[varies] - 1)
        freedom = squares[varies].sum() ** 2 / terms.sum() if varies.any() else 0.0
        return cls(of_subject, group, np.where(varies, effective, np.inf), max(float(freedom), 1.0))

    def sums(self, influence: Floats, rows: Ints) -> Floats:
        """(clusters, columns), from these subjects' influences: its square is their unbiased covariance."""
        present, place = np.unique(self.of_subject[rows], return_inverse=True)
        sums = np.zeros((len(present), influence.shape[1]))
        np.add.at(sums, place, influence)
        return sums / np.sqrt(1 - 1 / self.effective[self.group[present], None])

    def weights(self, draws: int, rng: np.random.Generator, widening: float = 1.0) -> Floats:
        """(draws, subjects), not yet scaled. A mean's variance under them is `widening` times the t's."""
        concentration = np.maximum(self._precision / widening - 1 / self.effective, _LEAST_CONCENTRATION)
        drawn = rng.standard_gamma(concentration[self.group], (draws, len(self.group)))
        return np.maximum(drawn, 1e-100)[:, self.of_subject]

    def resample(self, rng: np.random.Generator, share: float = 1.0) -> tuple[Ints, Ints]:
        """The subjects of clusters drawn within each group, and for each the number of its draw.

        A few less are drawn than there are, as by Rao and Wu (1988), JASA 83, 231-241.
        """
        counts = np.bincount(self.group)
        taken = np.maximum(np.round(share * counts * self._precision), 1).astype(int)
        drawn = draw_within(self.group, counts, taken, rng)
        sizes = np.bincount(self.of_subject)
        number = np.repeat(np.arange(len(drawn)), sizes[drawn])
        within = np.arange(len(number)) - np.searchsorted(number, number)
        members = np.argsort(self.of_subject, kind="stable")
        return members[(np.cumsum(sizes) - sizes)[drawn[number]] + within], number

    @property
    def _precision(self) -> Floats:
        """Of each group: the plain bootstrap's variance over that of the t."""
        return (1 - 1 / self.effective) * (1 - 2 / max(self.freedom, _LEAST_FREEDOM))


def draw_within(group: Ints, sizes: Ints, taken: Ints, rng: np.random.Generator) -> Ints:
    """Members drawn with replacement: `taken` from each group, whose `sizes` are given."""
    order = np.argsort(group, kind="stable")
    return order[np.repeat(np.cumsum(sizes) - sizes, taken) + rng.integers(np.repeat(sizes, taken))]


def _groups(cluster: Ints, cell: Ints) -> Ints:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    n_clusters = cluster.max() + 1
    size = n_clusters + cell.max() + 1
    links = coo_array((np.ones(len(cell)), (cluster, n_clusters + cell)), shape=(size, size))
    return np.unique(connected_components(links, directed=False)[1][:n_clusters], return_inverse=True)[1]
