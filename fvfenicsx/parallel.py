"""Reductions, exchanges between ranks, and errors that every rank raises."""

import pickle
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike


def global_sum(comm: MPI.Comm, values: ArrayLike) -> float:
    """The sum of all entries on all ranks."""
    return float(comm.allreduce(float(np.asarray(values).sum())))


def global_max(comm: MPI.Comm, values: ArrayLike, empty: float = 0.0) -> float:
    """The largest entry on any rank, and at least `empty`. NaN counts as infinite."""
    local = float(np.max(np.asarray(values, dtype=float), initial=empty))
    return float(comm.allreduce(np.inf if np.isnan(local) else local, MPI.MAX))


def global_min(comm: MPI.Comm, values: ArrayLike) -> float:
    """The least entry on any rank; infinite if there is none. NaN counts as minus infinity."""
    return -global_max(comm, np.negative(values), -np.inf)


def global_range(comm: MPI.Comm, values: ArrayLike) -> tuple[float, float]:
    """The least and the largest entry on any rank; an empty range if there is none."""
    return global_min(comm, values), global_max(comm, values, -np.inf)


def middle_of(comm: MPI.Comm, values: np.ndarray) -> float:
    """The middle of the range of all entries on all ranks; 0 if there are none."""
    lowest, highest = global_range(comm, values)
    return (highest + lowest) / 2 if highest >= lowest else 0.0


def global_any(comm: MPI.Comm, flags: ArrayLike) -> bool:
    """Whether any entry on any rank is true."""
    return bool(comm.allreduce(bool(np.any(flags)), MPI.LOR))


def count_before(comm: MPI.Comm, count: int) -> int:
    """The sum of the counts of the lower ranks."""
    return sum(comm.allgather(count)[: comm.rank])


def all_rows(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """The rows of all ranks in their order, on every rank."""
    return np.concatenate(comm.allgather(rows))


def first_rank_rows(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """The same on rank 0 alone; the others get no rows."""
    return np.concatenate(comm.gather(rows) or [rows[:0]])


def global_norm(comm: MPI.Comm, values: ArrayLike) -> float:
    """The Euclidean norm of all entries on all ranks."""
    flat = np.ravel(values)
    return float(np.sqrt(global_sum(comm, flat @ flat)))


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """If the block raises on any rank, raise the first such error on all of them."""
    error: BaseException | None = None
    try:
        yield
    except BaseException as raised:
        error = raised
    first = comm.allreduce(comm.size if error is None else comm.rank, MPI.MIN)
    if first == comm.size:
        return
    shared = comm.bcast(_portable(error) if comm.rank == first else None, root=first)
    raise error if error is not None and comm.rank == first else shared


@contextmanager
def deferred_interrupts(comm: MPI.Comm) -> Iterator[Callable[[], None]]:
    """Hold back Ctrl-C, which reaches the ranks at different places and would leave some waiting.

    Gives a collective function that raises it on all ranks, if any has had it. A second Ctrl-C
    is raised at once.
    """
    received: list[int] = []

    def hold(number: int, _: object) -> None:
        if received:
            raise KeyboardInterrupt
        received.append(number)

    def release() -> None:
        if global_any(comm, len(received)):
            raise KeyboardInterrupt

    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if comm.size == 1 or not usual or threading.current_thread() is not threading.main_thread():
        yield release
        return
    signal.signal(signal.SIGINT, hold)
    try:
        yield release
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _portable(error: BaseException | None) -> BaseException:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


class Route:
    """Carries row k of an array to rank `ranks[k]`, and answers back."""

    def __init__(self, comm: MPI.Comm, ranks: np.ndarray) -> None:
        self._comm = comm
        self._order = np.argsort(ranks, kind="stable")
        self._sent = np.bincount(ranks, minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    def send(self, rows: np.ndarray) -> np.ndarray:
        """The rows that arrive here, ordered by sender."""
        return self._exchange(rows[self._order], self._sent, self._received)

    def reply(self, rows: np.ndarray) -> np.ndarray:
        """Given an answer to each row that arrived, the answers to the rows that were sent."""
        answers = self._exchange(np.ascontiguousarray(rows), self._received, self._sent)
        ordered = np.empty_like(answers)
        ordered[self._order] = answers
        return ordered

    def _exchange(self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        result = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        requests = []
        for post, data, counts in (
            (self._comm.Irecv, result, received),
            (self._comm.Isend, rows, sent),
        ):
            ends = np.cumsum(counts)
            for rank in np.flatnonzero(counts):
                block = data[ends[rank] - counts[rank] : ends[rank]]
                requests.append(post([block, MPI.BYTE], int(rank), 1701))
        MPI.Request.Waitall(requests)
        return result


class Halo:
    """Combines the copies that several ranks hold of a vertex, an edge or a facet.

    Arrays have one row for each local entity of a DOLFINx index map, owned ones first.
    Unlike `dolfinx.la.Vector`, this takes maxima and any row shape, and opens no communicator.
    """

    def __init__(self, comm: MPI.Comm, index_map: Any) -> None:
        self.owned: int = index_map.size_local
        self.size: int = self.owned + index_map.num_ghosts
        self.total: int = index_map.size_global
        self.start: int = index_map.local_range[0]
        self.owners = np.array(index_map.owners)
        self._ghosts = np.array(index_map.ghosts)
        self._route = Route(comm, self.owners) if comm.size > 1 else None
        if self._route:
            self._targets = self._route.send(self._ghosts) - self.start

    def global_indices(self) -> np.ndarray:
        """The global number of each local entity."""
        return np.concatenate([np.arange(self.start, self.start + self.owned), self._ghosts])

    def sum(self, rows: np.ndarray) -> np.ndarray:
        """Replace every copy by the sum of all copies, in place."""
        return self._combine(np.add, rows)

    def max(self, rows: np.ndarray) -> np.ndarray:
        """Replace every copy by the largest copy, in place."""
        return self._combine(np.maximum, rows)

    def share(self, rows: np.ndarray) -> np.ndarray:
        """Replace every copy by the owner's, in place."""
        if self._route:
            rows[self.owned :] = self._route.reply(rows[self._targets])
        return rows

    def assemble(self, entities: np.ndarray, values: ArrayLike) -> np.ndarray:
        """For each entity, the sum over all ranks of the values listed for it."""
        weights = np.broadcast_to(values, entities.shape).ravel()
        totals = np.zeros(self.size)
        np.add.at(totals, entities.ravel(), weights.astype(float, copy=False))
        return self.sum(totals)

    def flag(self, entities: np.ndarray) -> np.ndarray:
        """A mask of the entities that any rank lists."""
        mask = np.zeros(self.size, bool)
        mask[entities] = True
        return self.max(mask)

    def largest(self, entities: np.ndarray, values: np.ndarray, empty: float = 0.0) -> np.ndarray:
        """For each entity, the largest row that any rank lists for it."""
        result = np.full((self.size, *values.shape[entities.ndim :]), empty)
        np.fmax.at(result, entities, values)
        return self.max(result)

    def _combine(self, operation: np.ufunc, rows: np.ndarray) -> np.ndarray:
        if self._route:
            operation.at(rows, self._targets, self._route.send(rows[self.owned :]))
        return self.share(rows)
