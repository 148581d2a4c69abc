"""An order of elimination with little fill, and where the factor L then has entries."""

import heapq

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

_MOST_NEIGHBOURS = 11  # of a node between two four-wire buses


class Pattern:
    """For a matrix with entries at these rows and columns, of which number 0 is ground.

    Attributes
    ----------
    node_of
        The place of each node in the order. Ground is last.
    first_active
        The place from which on all `needed` nodes come.
    """

    def __init__(
        self, size: int, rows: np.ndarray, columns: np.ndarray, needed: np.ndarray
    ) -> None:
        count = self._count = size - 1
        links = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (size, size))[1:, 1:]
        links = links + links.T
        passive, rest, joined = _eliminate_chains(links, set((needed - 1).tolist()))
        order = np.array([*passive, *rest[np.argsort(_factorise(joined, "MMD_AT_PLUS_A").perm_c)]])
        factors = _factorise(links[order][:, order], "NATURAL")
        lower = sparse.tril(factors.L, -1, format="csc")
        lower.eliminate_zeros()
        lower.sort_indices()
        # Nodes of one height in the elimination tree do not wait for each other in the processor.
        height, starts, indices = [0] * count, lower.indptr.tolist(), lower.indices.tolist()
        for column in range(count):
            if starts[column] < starts[column + 1]:
                parent = indices[starts[column]]
                height[parent] = max(height[parent], height[column] + 1)
        self.first_active = len(passive)
        rank = np.argsort(
            np.lexsort((np.array(height), np.argsort(factors.perm_c) >= len(passive)))
        )
        self.node_of = np.r_[count, rank[factors.perm_c[np.argsort(order)]]].astype(np.uint32)
        filled = lower.tocoo()
        self._keys = np.sort(rank[filled.col] * count + rank[filled.row])
        self.columns, self.rows = (part.astype(np.uint32) for part in np.divmod(self._keys, count))
        self.column_start = np.searchsorted(self.columns, np.arange(count + 1)).astype(np.uint32)

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of these places are in the lower triangle, and the index of each that is."""
        rows, columns = self.node_of[rows].astype(np.int64), self.node_of[columns].astype(np.int64)
        kept = (rows >= columns) & (rows < self._count)
        rows, columns = rows[kept], columns[kept]
        below = self._count + np.searchsorted(self._keys, columns * self._count + rows)
        return kept, np.where(rows == columns, rows, below)

    def values(self, rows: np.ndarray, columns: np.ndarray, data: np.ndarray) -> np.ndarray:
        kept, entries = self.entries(rows, columns)
        values = np.zeros(self._count + len(self._keys), complex)
        np.add.at(values, entries, data[kept])
        return values


def _factorise(links: sparse.csr_array, ordering: str) -> SuperLU:
    """Of a matrix with these links, in whose factors nothing cancels and no pivot is small."""
    links = (links > 0).astype(float)
    model = (sparse.diags_array(links.sum(0) + 1e-6) - links).tocsc()
    return splu(model, ordering, diag_pivot_thresh=0, options={"SymmetricMode": True})


def _eliminate_chains(
    links: sparse.csr_array, needed: set[int]
) -> tuple[list[int], np.ndarray, sparse.csr_array]:
    """Take out the nodes that are not needed, least linked first, while that adds no links overall.

    Returns them in order, the nodes that are left, and the links among those.
    """
    starts, indices, gone = links.indptr.tolist(), links.indices.tolist(), []
    near = [set(indices[starts[n] : starts[n + 1]]) - {n} for n in range(links.shape[0])]
    queue = [(len(others), node) for node, others in enumerate(near) if node not in needed]
    heapq.heapify(queue)
    left = np.ones(len(near), bool)
    while queue and queue[0][0] <= _MOST_NEIGHBOURS:
        degree, node = heapq.heappop(queue)
        others = near[node]
        outdated = not left[node] or degree != len(others)
        # The first phase of a bus adds what its others then take away.
        if outdated or sum(len(others - near[other]) - 1 for other in others) // 2 > 2 * degree:
            continue
        left[node] = False
        gone.append(node)
        for other in others:
            near[other] |= others
            near[other] -= {node, other}
            if other not in needed:
                heapq.heappush(queue, (len(near[other]), other))
    rest = np.flatnonzero(left)
    ends = np.array([(node, other) for node in rest.tolist() for other in near[node]], int)
    joined = sparse.csr_array((np.ones(len(ends)), tuple(ends.reshape(-1, 2).T)), links.shape)
    return gone, rest, joined[rest][:, rest]
