"""The fixed point of the paper's iteration, by a Davidson method.

With A = Psi'Psi + alpha R1 R0^-1 R1, the fixed point maximises |X Psi f|^2 / f'Af.
A does not depend on which samples train, nor on what has been deflated, so one
A-orthonormal basis of functions serves every fold and every component.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nilearn_smfpca._typing import BoolArray, FloatArray
from nilearn_smfpca.core.operators import CompleteData, Data
from nilearn_smfpca.fem.rows import row_dots, safe_divide
from nilearn_smfpca.fem.smoother import Solves

_KEPT = 24  # functions carried over a restart, and from one component to the next
_MAX_SIZE = 72
SETS_AT_ONCE = 10
_CAUTION = 3  # a margin on the guessed size of the next step


@dataclass(frozen=True)
class Basis:
    """A-orthonormal functions f, and their loads Af (A itself is dense and never formed)."""

    functions: FloatArray
    loads: FloatArray

    @classmethod
    def from_loads(cls, smoother: Solves, loads: FloatArray) -> Basis:
        """Start from the solutions for some right-hand sides."""
        return cls(smoother.solve(loads), loads).orthonormal().orthonormal()

    def solve(self, loads: FloatArray) -> FloatArray:
        """Apply the smoother, restricted to the span of these functions."""
        return loads @ self.functions.T @ self.functions

    def mix(self, coefficients: FloatArray) -> Basis:
        """Take linear combinations."""
        return Basis(coefficients @ self.functions, coefficients @ self.loads)

    def orthonormal(self) -> Basis:
        """Orthonormalise, and drop the directions that nearly depend on others."""
        gram = self.functions @ self.loads.T
        squares = np.diag(gram)
        scale = np.where(squares > 0, squares, np.inf) ** -0.5
        values, vectors = np.linalg.eigh(scale[:, None] * (gram + gram.T) / 2 * scale)
        keep = values > 1e-6
        return self.mix((vectors[:, keep] / np.sqrt(values[keep])).T * scale)


@dataclass(frozen=True)
class Start:
    """A basis to start from, and the samples' projections on it if they are known."""

    basis: Basis
    projections: FloatArray | None = None

    def deflated(self, data: Data, scores: FloatArray, values: FloatArray) -> Start:
        """Follow X - u v'. Only for complete data does that need no pass over X."""
        if self.projections is None or not isinstance(data, CompleteData):
            return Start(self.basis)
        overlaps = self.basis.functions @ data.load(values[None])[0]
        return Start(self.basis, self.projections - np.outer(overlaps, scores))


def sketch(data: Data, random: np.random.Generator) -> FloatArray:
    """Sketch the leading principal components, which start the basis at every alpha."""
    scores = random.standard_normal((min(_KEPT, data.n_samples // 3 + 2), data.n_samples))
    sharpened = np.linalg.qr(data.dot(data.combine(scores)).T)[0].T
    # Some stay random, or a weak component that only smoothing reveals could be missed.
    n_sharp = len(scores) * 5 // 6
    scores[:n_sharp] = sharpened[:n_sharp]
    return data.combine(scores)


class Space:
    """A growing basis, with the samples' projections on it."""

    def __init__(self, data: Data, start: Start) -> None:
        self._data, basis, known = data, start.basis, start.projections
        self._store = np.empty((2, _MAX_SIZE + SETS_AT_ONCE, basis.functions.shape[1]))
        self._put(0, basis)
        self.projections = data.dot(data.evaluate(basis.functions)) if known is None else known

    def _put(self, start: int, new: Basis) -> None:
        stop = start + len(new.functions)
        self._store[0, start:stop], self._store[1, start:stop] = new.functions, new.loads
        self.basis = Basis(*self._store[:, :stop])

    def top(self, train: BoolArray, count: int) -> FloatArray:
        """Return the coefficients of each training set's best functions in the basis."""
        grams = np.array([(self.projections * rows) @ self.projections.T for rows in train])
        return np.vstack([vectors.T[::-1][:count] for vectors in np.linalg.eigh(grams)[1]])

    def start(self) -> Start:
        """Return where to start the next component from."""
        kept = self.top(np.ones((1, self._data.n_samples), dtype=bool), _KEPT)
        return Start(self.basis.mix(kept), kept @ self.projections)

    def restart_if_full(self, train: BoolArray) -> None:
        """Shrink the basis to what matters most to all samples and to each set."""
        if len(self.projections) > _MAX_SIZE:
            wanted = np.vstack([self.top(train, 3), self.top(np.ones_like(train[:1]), _KEPT)])
            coefficients = np.linalg.qr(wanted.T)[0].T
            self._put(0, self.basis.mix(coefficients))
            self.projections = coefficients @ self.projections

    def add_regression(self, smoother: Solves, scores: FloatArray) -> tuple[FloatArray, float]:
        """Add what is new in the smooth regression of X'u.

        Return its relative sizes, and a cautious guess of the factor by which the next will be
        smaller: the samples' variance along the new functions, relative to that along the best.
        """
        strength = row_dots(scores, scores)
        scores = safe_divide(scores, strength[:, None])
        # The known part is subtracted before solving, so small corrections keep their digits.
        loads = self._data.load(self._data.combine(scores))
        loads -= (scores @ self.projections.T) @ self.basis.loads
        functions = smoother.solve(loads)
        before = row_dots(functions, loads)
        known = self.basis.mix(loads @ self.basis.functions.T)
        functions -= known.functions
        loads -= known.loads
        change = row_dots(functions, loads)
        change[change < 1e-4 * np.abs(before)] = 0  # rounding errors inside the basis
        useful, decay = change > 1e-28, 1.0
        if useful.any():
            new = Basis(functions[useful], loads[useful]).orthonormal()
            self._put(len(self.projections), new)
            added = self._data.dot(self._data.evaluate(new.functions))
            self.projections = np.vstack([self.projections, added])
            decay = _CAUTION * np.linalg.norm(added, 2) ** 2 / strength[useful].min()
        return np.sqrt(change), min(decay, 1.0)
