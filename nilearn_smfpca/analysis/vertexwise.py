"""A robust test of one variable at every vertex, by sign flips (Hemerik, Goeman and Finos, 2020).

With weights w and residuals e under the null, each family has a term ``u = sum(w e)``, and the
terms add up to the effect b. The statistic is ``b^2 / sum((u - h b)^2)``, where h is a family's
share of the effect. A batch of draws is one matrix product for b, and one for ``sum(h u)``.
In a large cohort each h is negligible, and the second is saved.

A vertex with missing values has a regression of its own, on the subjects who have it. A missing
value counts as what the null hypothesis and the person's other visits predict, and the observed
residuals are weighted by the inverse of their chance of being observed.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from nilearn_smfpca._typing import AnyArray, FloatArray
from nilearn_smfpca.analysis.draws import Draws
from nilearn_smfpca.analysis.sandwich import sum_by
from nilearn_smfpca.analysis.terms import Sample, Term
from nilearn_smfpca.core.harmonization import regress_by_point
from nilearn_smfpca.fem.rows import safe_divide
from nilearn_smfpca.runtime.threads import map_with_progress, parallel_map, slices

_MOST_COLUMNS, _VALUES_AT_ONCE = 1024, 2**22
_LEAST_SD = 0.3  # of the average, since its model is linear
_RATIOS = np.exp(np.arange(-3, 7, 0.5))[:, None, None]  # between people to within them
_MANY = 125  # degrees of freedom, from which on the shares are negligible
_ROUNDING = 1e-12  # of a variance, for maps in single precision whose range is 1
_NO_INFORMATION = 1e-6  # of what the complete data would have


class VertexTest:
    """A term's test, with or without the scores held fixed.

    From ``some`` vertices it estimates how the residuals' SD depends on the design, which the draws
    preserve, and the random intercept of visits. What the scores explain of a vertex keeps each
    score's own random intercept.
    Otherwise dropout that depends on a score would bias the vertices that are noisier than it.
    """

    def __init__(self, sample: Sample, term: Term, some: FloatArray, is_partial: bool) -> None:
        self.rows, scores = np.flatnonzero(term.rows), sample.scores[term.rows]
        held, self._own = np.split(term.design, [-term.n_own], axis=1)
        given = _orthonormal(np.c_[held, scores])
        self.fixed = given if is_partial else _orthonormal(held)
        self._families, self._used = pd.factorize(sample.families[term.rows])
        self._by_family = sum_by(self._families)
        self._people = pd.factorize(
            self.rows if sample.people is None else sample.people[self.rows]
        )[0]
        left = np.ma.masked_invalid(regress_by_point(some[term.rows], self.fixed[:, 1:])[0])
        sizes, self._design = np.sqrt(np.mean(left**2, axis=1).filled(0)), _orthonormal(term.design)
        relative = self._design @ (self._design.T @ sizes) / (sizes.mean() or 1)
        self._sd = np.maximum(relative, _LEAST_SD).astype(np.float32)[:, None]
        self._whitened = np.linalg.qr(self.fixed / self._sd)[0]
        # In orthonormal columns, the statistic does not depend on the order of the levels.
        whole = np.linalg.qr(self._own - self._own.mean(axis=0), mode="r")
        axes, sizes, _ = np.linalg.svd(self._left(self._own) @ np.linalg.inv(whole), False)
        design = np.c_[self.fixed, axes * (sizes**2 > _NO_INFORMATION)]

        def weights_for(values: FloatArray) -> FloatArray:
            matrix = sample.decorrelation(term, np.c_[design, values])[0]
            return matrix @ np.linalg.pinv(matrix @ design)[-term.n_own :].T

        typical = left.filled(0).sum(axis=1)
        self.weights = weights_for(typical - given @ (given.T @ typical))
        own = self._left(self._own) @ np.linalg.pinv(self.weights.T @ self._own)
        shares = self._by_family @ (self.weights[:, :, None] * own[:, None]).reshape(len(own), -1)
        self._shares = shares.reshape(-1, term.n_own, term.n_own).astype(np.float32)
        scores = self._left(scores)[:, : 0 if is_partial or sample.people is None else None]
        self._slopes = np.linalg.pinv(scores).astype(np.float32)
        self._extra = np.zeros((term.n_own, len(self._used), scores.shape[1]), np.float32)
        for k, own in enumerate(scores.T):
            extra = (weights_for(own) - self.weights) * own[:, None]
            self._extra[..., k] = (self._by_family @ extra).T

    def residuals(self, values: AnyArray, out: AnyArray | None) -> FloatArray:
        """Return the effects, or NaN where they cannot be told. ``out`` gets the null residuals."""
        inverse = np.linalg.pinv(self.weights.T @ self._own)

        def regress(columns: slice) -> FloatArray:
            block = values[self.rows, columns].astype(float)
            holed = np.flatnonzero(np.isnan(block).any(axis=0))
            left = self._left(np.nan_to_num(block))
            effects = (inverse if inverse.any() else np.nan * inverse) @ self._terms(left).sum(
                axis=1
            )
            for part in slices(len(holed), _VALUES_AT_ONCE // self.fixed.size):
                effects[:, holed[part]], left[:, holed[part]] = self._with_holes(
                    block[:, holed[part]]
                )
            if out is not None:
                out[self.rows, columns] = left
            return effects

        return np.hstack(map_with_progress("[effects] block", regress, self._blocks(values)))

    def _with_holes(self, block: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Fit each column by restricted maximum likelihood, over a grid of random intercepts."""
        seen, held = ~np.isnan(block), self.fixed.shape[1]
        own, triangle = np.linalg.qr(self._own - self._own.mean(axis=0))
        design, values = np.c_[self.fixed, own], np.nan_to_num(block)
        columns = np.concatenate([design * seen.T[..., None], values.T[..., None]], axis=2)
        plain = columns.transpose(0, 2, 1) @ columns + 1e-10 * np.eye(columns.shape[2])
        grams, best, by_person = plain[None], np.zeros(len(plain), int), sum_by(self._people)
        counts, shares = by_person @ (1.0 * seen), np.zeros((1, 1, 1))
        if by_person.shape[0] < len(block):
            shares = _RATIOS / (1 + counts * _RATIOS)
            sums = np.array([by_person @ each for each in columns])
            grams = np.array(
                [plain - sums.transpose(0, 2, 1) * s.T[:, None] @ sums for s in shares]
            )
            logs = np.linalg.slogdet(grams[..., :-1, :-1])[1]
            deviances = (seen.sum(axis=0) - design.shape[1]) * (np.linalg.slogdet(grams)[1] - logs)
            best = np.argmin(deviances + logs + np.log1p(counts * _RATIOS).sum(axis=1), axis=0)
        gram = grams[best, np.arange(len(best))]
        null = np.linalg.solve(gram[:, :held, :held], gram[:, :held, held:])
        rest = gram[:, held:, held:] - gram[:, held:, :held] @ null
        effects = np.linalg.solve(
            triangle, np.linalg.solve(rest[:, :-1, :-1], rest[:, :-1, -1:])[..., 0].T
        )
        effects[:, np.linalg.eigvalsh(rest[:, :-1, :-1])[:, 0] < _NO_INFORMATION / len(block)] = (
            np.nan
        )
        left = (values - self.fixed @ null[..., -1].T) * seen
        intercepts = (
            np.take_along_axis(shares + 0 * counts, best[None, None], 0)[0] * (by_person @ left)
        )[self._people]
        chances = np.maximum(
            self._design @ (self._design.T @ seen), np.sum(self._design**2, 1)[:, None]
        )
        return effects, intercepts + seen * (left - intercepts) / chances

    def statistics(self, maps: AnyArray, draws: Draws) -> tuple[FloatArray, FloatArray]:
        """Return the first draw's statistic at each vertex, and the largest of each draw."""
        draws, weights = draws.among(self._used), self.weights.astype(np.float32) * self._sd
        signs, floor = draws.signs.astype(np.float32), _ROUNDING * np.sum(weights**2) + 1e-30
        scales = [self._scales(weights.T[:, None] * signs[:, self._families])]
        moments = np.einsum("gjk,gjl->kl", self._shares, self._shares)
        freedom = len(moments) / max(np.trace(moments), 1e-9)
        if draws.orders is not None:
            places = np.argsort(draws.orders)
            permuted, squares = weights.T[:, places], np.sum(weights**2, axis=1)[places]
            shared = np.einsum("gj,gjk->kg", weights, self._shares)[:, places]
            scales.append(self._scales(permuted))

        def ratios(sums: AnyArray, total: AnyArray, crossed: Callable[[], AnyArray]) -> AnyArray:
            if freedom < _MANY:
                change = np.sum(sums * (np.tensordot(moments, sums, 1) - 2 * crossed()), axis=0)
                total = np.maximum(total + change, 1e-4 * total)
            result = np.einsum("jdp,jdp->dp", sums, sums)
            return np.divide(result, total, out=result)

        def test(columns: slice) -> tuple[FloatArray, FloatArray]:
            terms = self._terms(left := self._left(maps[self.rows, columns]))
            total = np.einsum("jgp,jgp->p", terms, terms) + floor
            kinds = [
                ratios(
                    signs @ terms,
                    total,
                    lambda: signs @ np.einsum("gjk,jgp->kgp", self._shares, terms),
                )
            ]
            if draws.orders is not None:
                left /= self._sd
                kinds.append(
                    ratios(permuted @ left, squares @ left**2 + floor, lambda: shared @ left)
                )
            return kinds[0][0].copy(), np.array([each.max(axis=1) for each in kinds]) * scales

        observed, largest = zip(*parallel_map(test, self._blocks(maps)), strict=True)
        both = np.concatenate(observed) * scales[0][0], np.max(largest, axis=0)
        # Like a likelihood ratio, this has exponential tails at any degrees of freedom.
        return freedom * np.log1p(both[0] / freedom), freedom * np.log1p(both[1] / freedom)

    def _blocks(self, values: AnyArray) -> list[slice]:
        return slices(values.shape[1], min(_MOST_COLUMNS, _VALUES_AT_ONCE // len(self.rows)))

    def _left(self, values: AnyArray) -> AnyArray:
        """Return the residuals of weighted least squares, which a noisy group does not sway."""
        basis = self._whitened.astype(values.dtype, copy=False)
        return values - (basis * self._sd) @ ((basis / self._sd).T @ values)

    def _terms(self, left: AnyArray) -> AnyArray:
        """Return each family's part of the effects, (n_own, n_families, n_vertices)."""
        weights = self.weights.astype(left.dtype).T
        terms = np.array([self._by_family.multiply(each) @ left for each in weights])
        return terms + self._extra @ (self._slopes @ left) if self._extra.size else terms

    def _scales(self, drawn: AnyArray) -> AnyArray:
        """Undo the loss of variance of each draw's weights, which are no longer residuals."""
        whole, along = np.sum(drawn[:, 0] ** 2), drawn @ self._whitened.astype(np.float32)
        left = np.maximum(whole - np.sum(along**2, axis=(0, 2)), 1e-3 * whole)
        return safe_divide(np.array(whole, float), left)


def _orthonormal(columns: FloatArray) -> FloatArray:
    """Return a basis whose first column is the intercept."""
    columns = safe_divide(columns, np.linalg.norm(columns, axis=0))
    axes, sizes, _ = np.linalg.svd(columns - columns.mean(axis=0), full_matrices=False)
    return np.c_[np.full(len(axes), len(axes) ** -0.5), axes[:, sizes > 1e-9]]
