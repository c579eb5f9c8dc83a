"""The layout of a multifrontal elimination, which depends on the mesh's edges alone.

Each node of the dissection tree has a *front*: a small dense matrix over its own
vertices and its *border*, the vertices of its ancestors that they come to touch.
Fronts of one level are independent. Those of similar size are padded to one shape
and stacked in a batch, so that NumPy treats many with each call.

Every vertex has two unknowns, stored side by side. Positions here count such pairs.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from nilearn_smfpca._typing import IntArray
from nilearn_smfpca.fem.direct.dissection import dissect

_NOWHERE = 2**40
_BATCH_BLOCKS = 2**16  # 2 x 2 blocks per batch: 2 MB. Smaller ones make threads wait for the GIL.


@dataclass(frozen=True)
class Batch:
    """Fronts of one level, padded to one shape."""

    n_own: int
    slots: slice  # of the own vertices, in the solution vector
    storage: slice  # of the fronts, in their level's buffer
    members: slice  # of its level's members
    entries: IntArray  # stored entries of the matrix that are first met here
    rows: IntArray  # (entries, 2): the two rows of each one's block, in the buffer
    padding: IntArray  # (vertices, 2): the same for the diagonal of padded vertices
    border: IntArray  # (fronts, n_border) slots; padding points at a spare one
    parent_rows: IntArray  # where each row of the border starts in the parents' buffer
    parent_columns: IntArray
    # The reverse, for each of the two children: where each row and column of the front is found
    # in their buffer. What a child lacks points past its end.
    child_rows: IntArray
    child_columns: IntArray


@dataclass(frozen=True)
class Level:
    """The fronts at one depth of the tree."""

    batches: list[Batch]
    size: int  # of the buffer
    members: IntArray  # the slots of each front's own vertices and border, front after front
    above: slice  # the slots of the ancestors
    collect: sparse.csr_array  # sums the values of the borders into those slots

    @classmethod
    def of(cls, batches: list[Batch]) -> "Level":
        """Join the batches, so that a solve moves their values all at once."""
        fronts = [np.c_[np.r_[each.slots].reshape(-1, each.n_own), each.border] for each in batches]
        members = np.concatenate([each.ravel() for each in fronts])
        n_above = batches[0].slots.start
        border = np.flatnonzero(members < n_above)
        collect = sparse.csr_array(
            (np.ones(len(border), np.float32), (members[border], border)),
            shape=(n_above, len(members)),
        )
        return cls(batches, batches[-1].storage.stop, members, slice(n_above), collect)


@dataclass(frozen=True)
class Plan:
    """The levels, leaves first, and each vertex's slot in the solution vector."""

    levels: list[Level]
    slot: IntArray
    n_slots: int

    @property
    def factor_bytes(self) -> int:
        """Memory that one factorisation keeps."""
        batches = [batch for level in self.levels for batch in level.batches]
        return sum(32 * b.n_own * (len(b.border) * b.n_own + b.border.size) for b in batches)

    @property
    def working_bytes(self) -> int:
        """Further memory that it needs while it is computed."""
        return 3 * 16 * max(level.size for level in self.levels)


def plan_elimination(pattern: sparse.csr_array) -> Plan:
    """Lay out the elimination of a symmetric matrix with these stored entries."""
    graph = sparse.csr_array(
        (np.ones(pattern.nnz), pattern.indices.astype(np.int32), pattern.indptr.astype(np.int32))
    )
    node = dissect(graph)
    rows, columns = graph.nonzero()
    layout = _Layout(node, _borders(node, rows, columns))
    # An ancestor has a lower number, so an entry belongs to its higher-numbered node.
    owner = np.maximum(node[rows], node[columns])
    blocks = layout.rows(owner, layout.position(owner, rows))
    blocks += layout.position(owner, columns)[:, None]
    by_owner, counts = (
        np.argsort(owner, kind="stable"),
        np.bincount(owner, minlength=len(layout.n_own)),
    )
    firsts = np.cumsum(counts) - counts

    def batch(nodes: IntArray) -> Batch:
        entries = by_owner[np.repeat(firsts[nodes], counts[nodes]) + _ranks(counts[nodes])]
        return layout.batch(nodes, entries, blocks[entries])

    levels = [Level.of(list(map(batch, groups))) for groups in reversed(layout.groups)]
    return Plan(levels, layout.slot[:-1], int(layout.slot[-1]) + 1)


def _depth(node: IntArray) -> IntArray:
    return np.frexp(node)[1] - 1


def _ranks(counts: IntArray) -> IntArray:
    """Return 0, 1, ..., count - 1 for each count in turn."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def _borders(node: IntArray, rows: IntArray, columns: IntArray) -> IntArray:
    """Return ``node * n_vertices + vertex`` for every border vertex, sorted."""
    n_vertices = len(node)
    upward = node[rows] > node[columns]
    direct = node[rows[upward]] * n_vertices + columns[upward]
    depth = _depth(node[rows[upward]])
    found, inherited = [], direct[:0]
    for level in range(_depth(node).max(), -1, -1):
        keys = np.sort(np.concatenate([direct[depth == level], inherited]))
        found.append(keys[np.diff(keys, prepend=-1) > 0])
        child, vertex = np.divmod(found[-1], n_vertices)
        inherited = (child // 2 * n_vertices + vertex)[node[vertex] != child // 2]
    return np.concatenate(found[::-1])


class _Layout:
    """Sizes and offsets of the fronts, indexed by tree node."""

    def __init__(self, node: IntArray, borders: IntArray) -> None:
        n_levels = _depth(node).max() + 1
        self.node, self.borders = node, borders
        self.n_own = np.bincount(node, minlength=2**n_levels)
        self.n_border = np.bincount(borders // len(node), minlength=2**n_levels)
        self.first_border = np.cumsum(self.n_border) - self.n_border
        self.rank = np.empty_like(node)
        self.rank[np.argsort(node, kind="stable")] = _ranks(self.n_own)

        self.groups = [self._group(level) for level in range(n_levels)]
        self.height, self.width = np.zeros((2, 2**n_levels), np.intp)
        # Where a front starts: in its level's buffer, among its level's members, and in the slots.
        self.offset, self.member, self.start = np.zeros((3, 2**n_levels), np.intp)
        n_slots = 0
        for groups in self.groups:
            size = n_members = 0
            for nodes in groups:
                height = max(self.n_own[nodes].max(), 1)
                width = height + self.n_border[nodes].max()
                self.height[nodes], self.width[nodes] = height, width
                self.offset[nodes] = size + 2 * width**2 * np.arange(len(nodes))
                self.start[nodes] = n_slots + height * np.arange(len(nodes))
                self.member[nodes] = n_members + width * np.arange(len(nodes))
                n_members += width * len(nodes)
                size += 2 * width**2 * len(nodes)
                n_slots += height * len(nodes)
        self.slot = np.append(self.start[node] + self.rank, n_slots)

    def _group(self, level: int) -> list[IntArray]:
        """Split a level's nodes into batches that need little padding."""
        nodes = np.arange(2**level, 2 ** (level + 1))
        blocks = ((self.n_own[nodes] + self.n_border[nodes]) ** 2).sum()
        count = min(len(nodes), 1 + blocks // _BATCH_BLOCKS)
        n_bands = int(np.sqrt(count))
        bands = np.array_split(nodes[np.argsort(self.n_own[nodes], kind="stable")], n_bands)
        bands = [band[np.argsort(self.n_border[band], kind="stable")] for band in bands]
        per_band = -(-count // n_bands)
        return [group for band in bands for group in np.array_split(band, min(len(band), per_band))]

    def position(self, nodes: IntArray, vertices: IntArray) -> IntArray:
        """Find where vertices stand in the fronts of nodes: own ones, then the border."""
        position = self.rank[vertices]
        outside = self.node[vertices] != nodes
        nodes = nodes[outside]
        found = np.searchsorted(self.borders, nodes * len(self.node) + vertices[outside])
        position[outside] = self.height[nodes] + found - self.first_border[nodes]
        return position

    def rows(self, nodes: IntArray, positions: IntArray) -> IntArray:
        """Find where the two rows of each position start in the level's buffer."""
        width = self.width[nodes][..., None]
        return self.offset[nodes][..., None] + (2 * positions[..., None] + [0, 1]) * width

    def _padding(self, nodes: IntArray) -> IntArray:
        """Find the diagonal blocks of the vertices that only fill a front up."""
        missing = self.height[nodes] - self.n_own[nodes]
        nodes = np.repeat(nodes, missing)
        positions = self.n_own[nodes] + _ranks(missing)
        return self.rows(nodes, positions) + positions[:, None]

    def _in_children(self, nodes: IntArray, width: int) -> tuple[IntArray, IntArray]:
        has_children = 2 * nodes[0] < len(self.n_own)
        children: IntArray = np.r_[2 * nodes, 2 * nodes + 1] if has_children else nodes[:0]
        rows, columns = (
            np.full((len(children), width, 2), _NOWHERE),
            np.full((len(children), width), _NOWHERE),
        )
        counts = self.n_border[children]
        which, rank = np.repeat(np.arange(len(children)), counts), _ranks(counts)
        child = children[which]
        vertices = self.borders[self.first_border[child] + rank] % len(self.node)
        position, in_child = self.position(child // 2, vertices), self.height[child] + rank
        rows[which, position], columns[which, position] = self.rows(child, in_child), in_child
        return rows.reshape(-1, len(nodes), 2 * width, 1), columns.reshape(-1, len(nodes), 1, width)

    def batch(self, nodes: IntArray, entries: IntArray, rows: IntArray) -> Batch:
        """Gather what the numerical phases need to know of one batch."""
        first = nodes[0]
        height, width = int(self.height[first]), int(self.width[first])
        real = np.arange(width - height) < self.n_border[nodes, None]
        front, column = np.nonzero(real)
        vertices = self.borders[self.first_border[nodes[front]] + column] % len(self.node)
        border = np.full(real.shape, self.slot[-1])
        border[real] = self.slot[vertices]
        # Padded rows of the coupling are zero, so it is harmless to read them at position 0.
        in_parent = np.zeros(real.shape, dtype=np.intp)
        in_parent[real] = self.position(nodes[front] // 2, vertices)
        child_rows, child_columns = self._in_children(nodes, width)
        return Batch(
            n_own=height,
            slots=slice(self.start[first], self.start[nodes[-1]] + height),
            storage=slice(self.offset[first], self.offset[nodes[-1]] + 2 * width**2),
            members=slice(self.member[first], self.member[nodes[-1]] + width),
            entries=entries,
            rows=rows,
            padding=self._padding(nodes),
            border=border,
            parent_rows=self.rows(nodes[:, None] // 2, in_parent).reshape(len(nodes), -1, 1),
            parent_columns=in_parent[:, None, :],
            child_rows=child_rows,
            child_columns=child_columns,
        )
