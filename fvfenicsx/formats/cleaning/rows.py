"""Rows of node numbers, compared as sets."""

import itertools

import numpy as np


def number_rows(rows: np.ndarray) -> np.ndarray:
    """Equal numbers, from 0, for rows that hold the same nodes."""
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    numbers = np.zeros(len(rows), np.int64)
    numbers[order[1:]] = np.cumsum(np.diff(rows[order], axis=0).any(axis=1))
    return numbers


def find_rows(rows: np.ndarray, among: np.ndarray) -> np.ndarray:
    """For each row, one of `among` that holds the same nodes, or -1."""
    numbers = number_rows(np.concatenate([among, rows]))
    places = np.full(len(numbers), -1)
    places[numbers[: len(among)]] = np.arange(len(among))
    return places[numbers[len(among) :]]


def first_copies(rows: np.ndarray) -> np.ndarray:
    """For each row, the first that holds the same nodes. Only equal hashes are compared."""
    first, hashes = np.arange(len(rows)), row_hashes(rows)
    ordered = np.sort(hashes)
    if len(repeated := ordered[1:][ordered[1:] == ordered[:-1]]):
        suspects = find_hashes(hashes, repeated)
        numbers = number_rows(rows[suspects])
        first[suspects] = suspects[np.unique(numbers, return_index=True)[1]][numbers]
    return first


def distinct(rows: np.ndarray) -> np.ndarray:
    """A mask of the rows, along the last axis, in which no node is repeated."""
    mask = np.ones(rows.shape[:-1], bool)
    for a, b in itertools.combinations(range(rows.shape[-1]), 2):
        mask &= rows[..., a] != rows[..., b]
    return mask


def node_hashes(nodes: np.ndarray) -> np.ndarray:
    """64 random bits for each node, always the same. Their sum ignores the order of a row."""
    count = int(nodes.max(initial=0)) + 1
    return np.random.PCG64(0).random_raw(count).take(nodes)


def row_hashes(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ka->k", node_hashes(rows))


def find_hashes(hashes: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The places of the `hashes` that are among the sorted `wanted` ones."""
    if not len(wanted):
        return np.zeros(0, np.int64)
    # A table of the last bits spares most of the search.
    table = np.zeros(16 << len(wanted).bit_length(), bool)
    table[wanted.view(np.int64) & (len(table) - 1)] = True
    likely = np.flatnonzero(table.take(hashes.view(np.int64) & (len(table) - 1)))
    likely = likely[np.argsort(hashes[likely])]
    found = wanted.take(np.searchsorted(wanted, hashes[likely]), mode="clip")
    return np.sort(likely[found == hashes[likely]])
