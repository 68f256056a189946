"""The communicators that the package's own messages use."""

from mpi4py import MPI

_BY_GROUP: dict[tuple[int, ...], MPI.Comm] = {}


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """A private communicator with the same ranks, made once and never freed.

    A mesh's own communicator will not do. mpi4py attaches Python objects to any that it sends
    objects on, and crashes or hangs if DOLFINx frees that one while an exception is on its way.
    """
    own, world = comm.Get_group(), MPI.COMM_WORLD.Get_group()
    ranks = tuple(own.Translate_ranks(None, world))
    own.Free()
    world.Free()
    if ranks not in _BY_GROUP:
        _BY_GROUP[ranks] = comm.Dup()
    return _BY_GROUP[ranks]
