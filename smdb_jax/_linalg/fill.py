"""What a sparse LDL' factorization would cost, from the pattern alone."""

from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp

_TIGHT = 1.5  # entries of an envelope, for each of the matrix


def estimate(upper: Any) -> np.ndarray:
    """The column counts or, if it has hardly a gap, those of its envelope, which are quicker."""
    n, firsts = upper.shape[0], upper.indices[upper.indptr[:-1]]
    counts = np.bincount(firsts, minlength=n).cumsum() - np.arange(1.0, n + 1)
    return counts if counts.sum() <= _TIGHT * upper.nnz else column_counts(upper)


def column_counts(upper: Any) -> np.ndarray:
    """The entries below the diagonal in each column of L, in the order that QDLDL takes.

    Row i of L is the union of the paths in the elimination tree from its entries up to i. So each
    of those adds 1 at its foot, and takes it off where it meets the one before (Gilbert, Ng and
    Peyton, 1994). A column's count is the sum over its subtree.
    """
    n, entries = upper.shape[0], upper.tocoo()
    ranks = np.empty(n, np.int32)
    ranks[_ordering(upper)] = np.arange(n)
    pair = ranks[entries.row], ranks[entries.col]
    high, low = np.maximum(*pair), np.minimum(*pair)
    parents = _elimination_tree(high[high > low], low[high > low], n)

    # From here on nodes are numbered in preorder, with 0 for a root above all.
    tree = sp.csr_array((np.ones(n), (parents, np.arange(n))), (n + 1, n + 1))
    order = sp.csgraph.depth_first_order(tree, n, return_predecessors=False)
    places = np.empty(n + 1, np.int32)
    places[order] = np.arange(n + 1)
    parents = np.r_[0, places[parents[order[1:]]]]
    rows = sp.csr_array((np.ones(len(low)), (places[high], places[low])), (n + 1, n + 1))
    rows.sort_indices()
    feet, is_first = rows.indices, np.zeros(rows.nnz, bool)
    is_first[rows.indptr[1:-1]] = True  # a row begins with its own node
    later = np.flatnonzero(~is_first)
    meetings = _least(parents, feet[later - 1] + 1, feet[later] + 1)
    counts = np.bincount(feet[later], minlength=n + 1) - np.bincount(meetings, minlength=n + 1)
    totals = counts.tolist()
    for node, parent in zip(range(n, 0, -1), parents[:0:-1].tolist(), strict=True):
        totals[parent] += totals[node]
    return np.array(totals, float)[places[:n]]


def _ordering(upper: Any) -> np.ndarray:
    """QDLDL orders by both triangles, but factorizes the upper one. Here that is an identity."""
    lower = sp.csc_array(upper.T)
    lower.data = np.ones(lower.nnz)
    return qdldl.Solver(lower, upper=True).factors()[2]


def _elimination_tree(high: np.ndarray, low: np.ndarray, n: int) -> np.ndarray:
    """Each node's parent, or n, by Liu's method. Only the edges of a least spanning tree matter."""
    edges = sp.csgraph.minimum_spanning_tree(
        sp.csr_array((high + 1.0, (high, low)), (n, n))
    ).tocoo()
    high, low = np.maximum(edges.row, edges.col), np.minimum(edges.row, edges.col)
    order, parents, ancestors = np.argsort(high, kind="stable"), [n] * n, list(range(n))
    for node, root in zip(high[order].tolist(), low[order].tolist(), strict=True):
        while (above := ancestors[root]) != root:
            ancestors[root], root = node, above
        parents[root] = ancestors[root] = node
    return np.array(parents)


def _least(entries: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Of each of these ranges, from two windows whose length is a power of 2."""
    found, levels = np.zeros_like(starts), np.log2(ends - starts).astype(np.int8)
    for level in range(levels.max(initial=-1) + 1):
        own, width = np.flatnonzero(levels == level), 2**level
        found[own] = np.minimum(entries[starts[own]], entries[ends[own] - width])
        entries = np.minimum(entries[:-width], entries[width:])
    return found
