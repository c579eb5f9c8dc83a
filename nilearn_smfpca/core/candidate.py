"""The best component of some training sets at one alpha, and its scores."""

from dataclasses import dataclass

from nilearn_smfpca._typing import BoolArray, FloatArray
from nilearn_smfpca.fem.rows import over_norms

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
        return Accuracy(
            max(self.tol, min(self.tol ** (1 / 3), loosest)),
            min(self.max_iter, _MAX_TRIAL_ITERATIONS),
            looks_ahead=True,
        )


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


@dataclass(frozen=True)
class Folds:
    """Which samples train and which test, each (n_folds, n_samples)."""

    train: BoolArray
    test: BoolArray


def best_scores(projections: FloatArray, norms: FloatArray) -> FloatArray:
    """Apply the exact step 1: u = x . f / (f . f + alpha g' R0 g), or 0 where f vanishes."""
    return over_norms(projections, norms)


def error_gain(scores: FloatArray, projections: FloatArray, energies: FloatArray) -> FloatArray:
    """Return |x|^2 - |x - score * f|^2, given x . f and f . f."""
    return scores * (2 * projections - scores * energies)
