"""Algorithm 1 of Lila, Aston and Sangalli (2016): one component, at a given alpha.

The function f and its scores u minimise |X - u f'|^2 + alpha u'u times the roughness of f.
The paper alternates, from the first principal component on::

    f = smooth(X.T @ u)         # steps 3 and 4: solve (Psi'Psi + alpha R1 R0^-1 R1) f = Psi'X'u
    u = X @ f / norm(X @ f)     # step 2
    ...                         # step 5: repeat until f stops changing
    f, u = f / size, u * size   # step 6: size is the L2 norm of f

:func:`alternate` reaches the same limit in fewer steps, by a Davidson method.

Several training sets, such as the folds of a cross-validation, are fitted side by side, so
functions and scores are rows.
"""

from dataclasses import dataclass

import numpy as np

from nilearn_smfpca._typing import BoolArray, FloatArray
from nilearn_smfpca.core.operators import Data
from nilearn_smfpca.core.solving.subspace import SETS_AT_ONCE, Space
from nilearn_smfpca.fem.rows import row_dots, safe_divide
from nilearn_smfpca.fem.smoother import Solves
from nilearn_smfpca.fem.surface import Surface
from nilearn_smfpca.runtime.threads import slices

# The criterion's error is about that of the function for incomplete data, and else far smaller.
_TRIAL_TOLERANCE, _INCOMPLETE_TRIAL_TOLERANCE = 1e-3, 1e-4
_MAX_TRIAL_ITERATIONS = 100


@dataclass(frozen=True)
class Accuracy:
    """When to stop iterating."""

    tol: float
    max_iter: int
    looks_ahead: bool = False  # whether it is enough that the next step would be within tol

    def for_trials(self, is_complete: bool) -> "Accuracy":
        """Return what is enough to rank candidates, which are then thrown away."""
        loosest = _TRIAL_TOLERANCE if is_complete else _INCOMPLETE_TRIAL_TOLERANCE
        tol = max(self.tol, min(self.tol ** (1 / 3), loosest))
        return Accuracy(tol, min(self.max_iter, _MAX_TRIAL_ITERATIONS), looks_ahead=True)


@dataclass(frozen=True)
class Candidate:
    """One function f per training set, with its sums over every sample's points."""

    functions: FloatArray  # (n_sets, n_vertices)
    penalties: FloatArray  # (n_sets,) alpha g' R0 g
    projections: FloatArray  # (n_sets, n_samples) x . f
    energies: FloatArray  # (n_sets, n_samples) f . f
    n_iter: int
    converged: bool

    @property
    def scores(self) -> FloatArray:
        """The scores that minimise the objective, for training and held-out samples alike."""
        return best_scores(self.projections, self.energies + self.penalties[:, None])

    @property
    def gains(self) -> FloatArray:
        """How far each sample's squared error falls when ``score * f`` is subtracted."""
        return error_gain(self.scores, self.projections, self.energies)


def alternate(
    data: Data, smoother: Solves, space: Space, train: BoolArray, accuracy: Accuracy
) -> Candidate:
    """Alternate between the scores and the function, until the function stops changing.

    The paper keeps only the latest f. ``space`` keeps them all, from the start of step 1 on, and
    goes on from their best combination. That has the same limit, and takes fewer steps.
    """
    found, n_iter, converged = [], 0, True
    for sets in slices(len(train), SETS_AT_ONCE):
        active, count = train[sets], 0
        while len(active) and count < accuracy.max_iter:
            space.restart_if_full(train[sets])
            # Step 2: u = X f, for the samples that train.
            scores = space.top(active, 1) @ space.projections * active
            # Steps 3 and 4: f is the smooth regression of X'u on the surface.
            change, decay = space.add_regression(smoother, scores)
            # Step 5.
            if accuracy.looks_ahead:
                change = change * decay
            active, count = active[change > accuracy.tol], count + 1
        n_iter, converged = max(n_iter, count), converged and not len(active)
        best = space.top(train[sets], 1)
        solved = space.basis.mix(best)
        norms = row_dots(solved.functions, solved.loads)  # f . f + alpha g' R0 g
        found.append((solved.functions, norms, best @ space.projections))

    functions, norms, projections = (np.concatenate(part) for part in zip(*found, strict=True))
    energies = data.sum_by_sample(data.evaluate(functions) ** 2)
    penalties = np.maximum(norms - energies.mean(axis=1), 0)
    return Candidate(functions, penalties, projections, energies, n_iter, converged)


def normalising_scale(function: FloatArray, surface: Surface) -> float:
    """Return the divisor of step 6, for a unit L2 norm. Its sign makes the peak positive."""
    norm = surface.norms(function) or np.linalg.norm(function)
    return float(norm * np.sign(function[np.argmax(np.abs(function))]))


def best_scores(projections: FloatArray, norms: FloatArray) -> FloatArray:
    """Minimise over the scores: u = x . f / (f . f + alpha g' R0 g), or 0 where f vanishes."""
    return safe_divide(projections, norms)


def error_gain(scores: FloatArray, projections: FloatArray, energies: FloatArray) -> FloatArray:
    """Return |x|^2 - |x - score * f|^2, given x . f and f . f."""
    return scores * (2 * projections - scores * energies)
