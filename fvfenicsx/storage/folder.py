"""The folder of format 2: the arrays of each rank, and a record with the checksum of every file."""

import json
import zlib
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.parallel import together
from fvfenicsx.storage.frame import Arrays, Facts

SERIES_STEM = "series_"
_RECORD = "record.json"
_BLOCK = 2**22  # bytes that are read at a time


def level_stem(number: int) -> str:
    """How the names of all files of a level or time begin."""
    return f"level{number}_"


def mesh_stem(number: int) -> str:
    return f"mesh{number}_"


def _piece(folder: Path, stem: str, rank: int) -> Path:
    return folder / f"{stem}p{rank}.npz"


def write_piece(folder: Path, stem: str, rank: int, arrays: Arrays) -> None:
    np.savez(_piece(folder, stem, rank), **arrays)  # type: ignore[arg-type]


def read_piece(folder: Path, stem: str, rank: int) -> Arrays:
    with np.load(_piece(folder, stem, rank), allow_pickle=False) as file:
        return dict(file)


def without_rows(arrays: Arrays) -> Arrays:
    return {name: rows[:0] for name, rows in arrays.items()}


def read_share(comm: MPI.Comm, folder: Path, stem: str, pieces: int) -> Arrays:
    """This rank's run of the pieces, joined. A rank that has none gets arrays without rows."""
    with together(comm):
        own = np.array_split(np.arange(pieces), comm.size)[comm.rank]
        found = [read_piece(folder, stem, rank) for rank in own.tolist()]
    empty = comm.bcast(without_rows(found[0]) if comm.rank == 0 else None)
    return {k: np.concatenate([rows, *(piece[k] for piece in found)]) for k, rows in empty.items()}


def _checksum(path: Path) -> str:
    """Length and CRC-32. In text, carriage returns do not count: a transfer may add them."""
    length, crc = 0, 0
    with path.open("rb") as file:
        while block := file.read(_BLOCK):
            block = block if path.suffix == ".npz" else block.replace(b"\r", b"")
            length, crc = length + len(block), zlib.crc32(block, crc)
    return f"{length}:{crc:08x}"


def _check(path: Path, expected: str) -> None:
    if (found := _checksum(path)) == expected:
        return
    has, had = (checksum.partition(":")[0] for checksum in (found, expected))
    if had.isdecimal() and int(has) < float(had):
        raise InputError(f"{path.name} is cut short: it has {has} of its {had} bytes")
    raise InputError(f"{path.name} is damaged, or was changed after saving: its checksum is wrong")


def checksums(comm: MPI.Comm, folder: Path) -> dict[str, str]:
    """Of all files in the folder, by name."""
    with together(comm):
        names = sorted(file.name for file in folder.iterdir()) if comm.rank == 0 else None
    with together(comm):
        own = comm.bcast(names)[comm.rank :: comm.size]
        found = {name: _checksum(folder / name) for name in own}
    return dict(sorted(item for part in comm.allgather(found) for item in part.items()))


def check_files(comm: MPI.Comm, folder: Path, record: Facts, stems: tuple[str, ...]) -> None:
    """Refuse a missing or damaged file whose name has one of these beginnings."""
    names = [name for name in record["files"] if name.startswith(stems)]
    with together(comm):
        for name in names[comm.rank :: comm.size]:
            _check(folder / name, record["files"][name])


def write_record(folder: Path, record: Facts) -> str:
    """Returns its checksum."""
    text = json.dumps(record, indent=1, ensure_ascii=False, default=lambda value: value.tolist())
    (folder / _RECORD).write_text(text, "utf-8", errors="backslashreplace")
    return _checksum(folder / _RECORD)


def read_record(folder: Path, checksum: str) -> Facts:
    _check(folder / _RECORD, checksum)
    return json.loads((folder / _RECORD).read_bytes())
