"""A direct solver for symmetric systems with two unknowns per vertex.

It stands in for ``scipy.sparse.linalg.splu`` for three reasons: blocks of
right-hand sides are solved by dense products, several times faster; it gives entries
of the inverse, hence the exact trace that GCV needs; and SciPy never frees a SuperLU
factorisation that is dropped by another thread than the one that made it.

Pivoting is confined to each front. That is safe for the mixed system even where data
are missing, since the stiffness matrix of any proper part of a piece is definite.
"""

import copy

import numpy as np

from nilearn_smfpca._typing import AnyArray, FloatArray
from nilearn_smfpca.fem.direct.fronts import Batch, Plan


class Factorization:
    """Block LDL' factors of a matrix given as one 2 x 2 block per stored entry."""

    def __init__(self, plan: Plan, blocks: FloatArray) -> None:
        self._plan = plan
        self._steps: list[tuple[Batch, FloatArray, FloatArray]] = []
        # Each level gathers its children's updates from the other buffer, whose last value stays
        # 0. Gathering, unlike np.add.at, lets other threads run.
        buffer, children = _pairs(np.zeros((2, 1 + max(level.size for level in plan.levels), 2)))
        for level in plan.levels:
            for batch in level.batches:
                sources = zip(batch.child_rows, batch.child_columns, strict=True)
                for is_second, (rows, columns) in enumerate(sources):
                    where, own_part = (rows + columns).ravel(), buffer[batch.storage]
                    if is_second:
                        own_part += children.take(where, mode="clip")
                    else:
                        children.take(where, mode="clip", out=own_part)
            buffer[level.rows] += _pairs(blocks[level.entries])
            buffer[level.padding] = _pairs(np.eye(2))
            for batch in level.batches:
                front, own = _fronts(buffer, batch), 2 * batch.n_own
                inverse = np.linalg.inv(front[:, :own, :own])
                coupling = inverse @ front[:, :own, own:]
                front[:, own:, own:] -= front[:, own:, :own] @ coupling
                self._steps.append((batch, inverse, coupling))
            buffer, children = children, buffer

    def in_single_precision(self) -> "Factorization":
        """Return a rounded copy, whose solves take half the time and keep about six digits."""
        rounded = copy.copy(self)
        rounded._steps = [(batch, a.astype("f4"), b.astype("f4")) for batch, a, b in self._steps]
        return rounded

    def solve(self, rhs: FloatArray) -> FloatArray:
        """Solve for right-hand sides of shape (n_vertices, 2, n_columns)."""
        n_columns = rhs.shape[2]
        x = np.zeros((self._plan.n_slots, 2, n_columns), self._steps[0][1].dtype)
        x[self._plan.slot] = rhs
        flat = x.reshape(len(x), -1)
        for batch, _, coupling in self._steps:
            own = x[batch.slots].reshape(len(coupling), -1, n_columns)
            passed = (coupling.transpose(0, 2, 1) @ own).reshape(-1, 2 * n_columns)
            flat[batch.targets] -= batch.collect @ passed
        for batch, inverse, coupling in reversed(self._steps):
            own = x[batch.slots].reshape(len(coupling), -1, n_columns)
            border = flat.take(batch.border, axis=0).reshape(len(own), -1, n_columns)
            np.subtract(inverse @ own, coupling @ border, out=own)
        return x.take(self._plan.slot, axis=0)

    def inverse_entries(self) -> FloatArray:
        """Return the inverse's top-left value in each stored block, from the root down."""
        result = np.empty(sum(len(level.entries) for level in self._plan.levels))
        steps = reversed(self._steps)
        parents = _pairs(np.empty((0, 2)))
        for level in reversed(self._plan.levels):
            buffer = _pairs(np.empty((level.size, 2)))
            for _ in level.batches:
                batch, inverse, coupling = next(steps)
                front, own = _fronts(buffer, batch), 2 * batch.n_own
                outer = parents.take(batch.parent_rows + batch.parent_columns).view(float)
                cross = -coupling @ outer
                front[:, own:, own:] = outer
                front[:, :own, own:] = cross
                front[:, own:, :own] = cross.transpose(0, 2, 1)
                front[:, :own, :own] = inverse - cross @ coupling.transpose(0, 2, 1)
            result[level.entries] = buffer[level.rows[:, 0]].real
            parents = buffer
        return result


def _pairs(array: FloatArray) -> AnyArray:
    """View a last axis of length 2 as one complex number, which halves the indexing."""
    return array.view(complex)[..., 0]


def _fronts(buffer: AnyArray, batch: Batch) -> FloatArray:
    """View a batch's part of the buffer as a stack of square matrices."""
    n_fronts, n_border = batch.border.shape
    return buffer[batch.storage].view(float).reshape(n_fronts, 2 * (batch.n_own + n_border), -1)
