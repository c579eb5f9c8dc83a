"""A direct solver for symmetric systems with two unknowns per vertex.

It stands in for ``scipy.sparse.linalg.splu`` for three reasons: blocks of
right-hand sides are solved by dense products, several times faster; it gives entries
of the inverse, hence the exact trace that GCV needs; and SciPy never frees a SuperLU
factorisation that is dropped by another thread than the one that made it.

Pivoting is confined to each front. That is safe for the mixed system even where data
are missing, since the stiffness matrix of any proper part of a piece is definite.
"""

import copy
import math
from functools import partial

import numpy as np

from nilearn_smfpca._typing import AnyArray, FloatArray
from nilearn_smfpca.fem.direct.fronts import Batch, Level, Plan
from nilearn_smfpca.runtime.threads import parallel_map

_Step = tuple[Batch, FloatArray]  # with its factors


class Factorization:
    """Block LDL' factors of a matrix given as one 2 x 2 block per stored entry.

    Of a front [[A, B], [B', C]] it keeps [inv(A), -inv(A) B], which gives the front's own unknowns
    from their right-hand sides and the border's unknowns.
    """

    def __init__(self, plan: Plan, blocks: FloatArray) -> None:
        self._plan = plan
        self._factors = np.empty(plan.factor_bytes // 8)  # in one piece, which gets large pages
        self._steps = _share_out(plan, self._factors)
        # Each level gathers its children's updates from the other buffer, whose last value stays 0.
        sizes = [level.size for level in plan.levels]
        buffer, children = (_pairs(np.zeros((1 + max(sizes[i::2], default=0), 2))) for i in (0, 1))
        for _, steps in self._steps:
            parallel_map(partial(_eliminate, _pairs(blocks), children, buffer), steps)
            buffer, children = children, buffer

    def in_single_precision(self) -> "Factorization":
        """Return a rounded copy, whose solves take half the time and keep about six digits."""
        rounded = copy.copy(self)
        rounded._factors = self._factors.astype(np.float32)
        # Many processors are slow on subnormal numbers, which the factors of narrow kernels hold.
        rounded._factors[np.abs(rounded._factors) < 1e-20] = 0
        rounded._steps = _share_out(self._plan, rounded._factors)
        return rounded

    def solve(self, rhs: FloatArray) -> FloatArray:
        """Solve for right-hand sides of shape (n_vertices, 2, n_columns).

        With 1 in place of 2, the second of each pair is 0, and its unknown is not returned.
        """
        n_columns, levels = rhs.shape[2], self._plan.levels
        x = np.zeros((self._plan.n_slots, 2 * n_columns), self._factors.dtype)
        given = x.reshape(len(x), 2, n_columns)[:, : rhs.shape[1]]
        given[self._plan.slot] = rhs
        fronts = np.empty((max(len(level.members) for level in levels), 2 * n_columns), x.dtype)

        def stacked(batch: Batch, rows: FloatArray) -> FloatArray:
            return rows.reshape(len(batch.border), -1, n_columns)

        for level, steps in self._steps:
            for batch, factor in steps:
                own = 2 * batch.n_own
                passed = stacked(batch, fronts[batch.members])[:, own:]
                coupling = factor[:, :, own:].transpose(0, 2, 1)
                np.matmul(coupling, stacked(batch, x[batch.slots]), out=passed)
            x[level.above] += level.collect @ fronts[: len(level.members)]
        for level, steps in reversed(self._steps):
            x.take(level.members, axis=0, out=fronts[: len(level.members)], mode="clip")
            for batch, factor in steps:
                known = stacked(batch, fronts[batch.members])
                np.matmul(factor, known, out=stacked(batch, x[batch.slots]))
        return given[self._plan.slot]

    def inverse_entries(self) -> FloatArray:
        """Return the inverse's top-left value in each stored block, from the root down."""
        result = np.empty(sum(len(batch.entries) for _, steps in self._steps for batch, _ in steps))

        def invert(parents: AnyArray, buffer: AnyArray, step: _Step) -> None:
            batch, factor = step
            front, own = _fronts(buffer, batch), 2 * batch.n_own
            inverse, coupling = factor[:, :, :own], factor[:, :, own:]
            outer = parents.take(batch.parent_rows + batch.parent_columns).view(float)
            cross = coupling @ outer
            front[:, own:, own:] = outer
            front[:, :own, own:] = cross
            front[:, own:, :own] = cross.transpose(0, 2, 1)
            front[:, :own, :own] = inverse + cross @ coupling.transpose(0, 2, 1)
            result[batch.entries] = buffer[batch.rows[:, 0]].real

        buffer, parents = _pairs(np.empty((2, max(level.size for level in self._plan.levels), 2)))
        for _, steps in reversed(self._steps):
            parallel_map(partial(invert, parents, buffer), steps)
            buffer, parents = parents, buffer
        return result


def _share_out(plan: Plan, factors: FloatArray) -> list[tuple[Level, list[_Step]]]:
    """Give each batch its part of the room for the factors."""
    levels, start = [], 0
    for level in plan.levels:
        steps = []
        for batch in level.batches:
            n_fronts, n_border = batch.border.shape
            shape = n_fronts, 2 * batch.n_own, 2 * (batch.n_own + n_border)
            steps.append((batch, factors[start : start + math.prod(shape)].reshape(shape)))
            start += math.prod(shape)
        levels.append((level, steps))
    return levels


def _eliminate(blocks: AnyArray, children: AnyArray, buffer: AnyArray, step: _Step) -> None:
    """Assemble a batch of fronts, fill in its factors, and leave its updates in the buffer."""
    batch, factor = step
    part, sources = buffer[batch.storage], zip(batch.child_rows, batch.child_columns, strict=True)
    # Gathering, unlike np.add.at, lets other threads run.
    for is_second, (rows, columns) in enumerate(sources):
        if is_second:
            part += children.take((rows + columns).ravel(), mode="clip")
        else:
            children.take((rows + columns).ravel(), mode="clip", out=part)
    buffer[batch.rows] += blocks[batch.entries]
    buffer[batch.padding] = _pairs(np.eye(2))
    front, own = _fronts(buffer, batch), 2 * batch.n_own
    factor[:, :, :own] = inverse = np.linalg.inv(front[:, :own, :own])
    np.matmul(-inverse, front[:, :own, own:], out=factor[:, :, own:])
    front[:, own:, own:] += front[:, own:, :own] @ factor[:, :, own:]


def _pairs(array: FloatArray) -> AnyArray:
    """View a last axis of length 2 as one complex number, which halves the indexing."""
    return array.view(complex)[..., 0]


def _fronts(buffer: AnyArray, batch: Batch) -> FloatArray:
    """View a batch's part of the buffer as a stack of square matrices."""
    n_fronts, n_border = batch.border.shape
    return buffer[batch.storage].view(float).reshape(n_fronts, 2 * (batch.n_own + n_border), -1)
