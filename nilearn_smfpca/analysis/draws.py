"""Sign flips and permutations of the residuals, which the tests of scores and of maps share."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from sklearn.utils import check_random_state

from nilearn_smfpca._checks import check_positive
from nilearn_smfpca._typing import FloatArray, IntArray, RandomLike
from nilearn_smfpca.analysis.sandwich import SandwichTest
from nilearn_smfpca.runtime.threads import slices

_MOST_DRAWS, _MOST_ENTRIES, _VALUES_AT_ONCE = 1024, 2**25, 2**21  # of a batch, and of its parts


@dataclass(frozen=True)
class Draws:
    """A batch of draws. The first of the first batch leaves the data as they were observed.

    Sign flips allow for unequal variance, but assume symmetry. Permutations allow for skewed
    values, but only independent subjects can be permuted. Where both apply, the larger p counts.
    """

    signs: IntArray  # of each family
    orders: IntArray | None

    def among(self, families: IntArray) -> Draws:
        """Keep the families that have a value, which are in rising order if they are subjects."""
        if self.orders is None or len(families) == self.signs.shape[1]:
            return Draws(self.signs[:, families], self.orders)
        kept = self.orders[np.isin(self.orders, families)].reshape(len(self.orders), -1)
        return Draws(self.signs[:, families], np.searchsorted(families, kept))

    def approximate_p(self, test: tuple[SandwichTest, FloatArray]) -> FloatArray:
        """Return (n_kinds, n_draws) p values, which put tests of any size on one scale."""
        regression, values = test
        batches = slices(len(self.signs), _VALUES_AT_ONCE // (len(values) * regression.n_tested))
        kinds = [[regression.flipped_p(values, self.signs[each]) for each in batches]]
        if self.orders is not None:
            kinds.append([regression.permuted_p(values, self.orders[each]) for each in batches])
        return np.array([np.concatenate(each) for each in kinds])


def seed_of(n_permutations: int, random_state: RandomLike) -> int:
    """Check the number of draws, and fix the seed from which they can be made again and again."""
    check_positive(n_permutations, "n_permutations", whole=True)
    return int(check_random_state(random_state).randint(2**31 - 1))


def draw(families: IntArray, count: int, seed: int, permute: bool = True) -> Iterator[Draws]:
    """Yield the observed data and ``count`` draws in batches, so that memory does not grow."""
    random, n_families = np.random.default_rng(seed), int(families.max()) + 1
    for batch in slices(1 + count, min(_MOST_DRAWS, _MOST_ENTRIES // len(families))):
        shape, first = (batch.stop - batch.start, n_families), int(batch.start == 0)
        signs, orders = random.integers(0, 2, shape, np.int8) * 2 - 1, None
        signs[:first] = 1
        if permute and n_families == len(families):
            orders = np.tile(np.arange(n_families, dtype=np.int32), (len(signs), 1))
            random.permuted(orders[first:], axis=1, out=orders[first:])
        yield Draws(signs, orders)


def share_reaching(null: FloatArray, observed: FloatArray) -> FloatArray:
    """Return the share of draws at least as large as each value, for the most cautious kind."""
    least = observed - 1e-9 * np.abs(observed)
    return 1 - np.min([np.searchsorted(np.sort(each), least) for each in null], 0) / null.shape[1]
