"""`read_raster`, by rasterio."""

import os
import re
import warnings
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fvfenicsx.errors import InputError, Notice
from fvfenicsx.formats.text import read_unmarked
from fvfenicsx.model.raster import Raster
from fvfenicsx.parallel import together

_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_HEADER = re.compile(rb"(?:\s*(?!nan|inf|null)[a-z_]+[ \t]+\S+)+", re.IGNORECASE)
# No compression packs more bytes than this into one. A small claim is not questioned, since a
# sparse file leaves its empty tiles out.
_MOST_PACKED, _SMALL = 2**15, 2**26


def read_raster(
    path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD, *, band: int | None = None
) -> Raster:
    """A `Raster` from an ESRI ASCII grid or a GeoTIFF, with NaN where it has no data.

    It needs the extra `raster`. The coordinates are the file's own, and are not projected.

    Args:
        band: Which one, from 1, if the file has several.
    """
    found = None
    with together(comm):
        if comm.rank == 0:
            try:
                found = _read(Path(path), band)
            except InputError as error:
                raise InputError(f"cannot read the raster {path}: {error}") from error
    values, lower, upper, in_degrees = comm.bcast(found)
    if in_degrees:
        warnings.warn(
            f"{path}: its coordinates are degrees; project it to the coordinates of the mesh",
            Notice,
            stacklevel=2,
        )
    return Raster(values, lower, upper)


def _read(path: Path, band: int | None) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    try:
        import rasterio
    except ImportError:
        raise InputError('that needs rasterio: pip install "fvfenicsx[raster]"') from None
    try:
        with path.open("rb") as file:
            tiff = file.read(4) in _TIFF
        with warnings.catch_warnings(), rasterio.Env(AAIGRID_DATATYPE="Float64"):
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            if tiff:
                with rasterio.open(path.resolve(), driver="GTiff") as source:
                    _check_claim(source, path.stat().st_size)
                    return _pixels(source, band)
            with (
                rasterio.MemoryFile(_checked_grid(path), ext=".asc") as memory,
                memory.open(driver="AAIGrid") as source,
            ):
                return _pixels(source, band)
    except rasterio.errors.RasterioError as error:
        raise InputError(f"it is truncated or damaged: {error.__cause__ or error}") from None
    except OSError as error:
        raise InputError(error.strerror or str(error)) from None


def _checked_grid(path: Path) -> bytes:
    """The text of an ASCII grid. GDAL would read a stray word as 0, and pass over a surplus."""
    data = read_unmarked(path, "replace").replace(b",", b".")
    header = _HEADER.match(data)
    words = header[0].lower().split() if header else []
    items = dict(zip(words[::2], words[1::2]))
    if not header or not all(items.get(key, b"").isdigit() for key in (b"ncols", b"nrows")):
        raise InputError("it is neither a GeoTIFF nor an ESRI ASCII grid with ncols and nrows")
    body = data[header.end() :].split()
    if (claimed := int(items[b"ncols"][:18]) * int(items[b"nrows"][:18])) != len(body):
        raise InputError(f"its header claims {claimed} pixels, but it holds {len(body)}")
    try:
        np.array([word for word in [*items.values(), *body] if word.lower() != b"null"], float)
    except ValueError as error:
        raise InputError(f"it holds a word that is no number: {error!s:.100}") from None
    for keys in "xllcorner xllcenter", "yllcorner yllcenter", "cellsize dx":
        if not items.keys() & keys.encode().split():
            raise InputError(f"its header has no {' or '.join(keys.split())}")
    lines = [b"%b %b" % item for item in items.items()]
    return b"\n".join([*lines, b" ".join(body), b""])


def _check_claim(source: Any, size: int) -> None:
    claimed = source.width * source.height * np.dtype(source.dtypes[0]).itemsize
    if claimed > max(size * (_MOST_PACKED if source.compression else 8), _SMALL):
        raise InputError(
            f"its header claims {source.width} x {source.height} pixels, which its {size} bytes "
            "cannot hold"
        )
    source.read(1, window=((source.height - 1, source.height), (source.width - 1, source.width)))


def _pixels(source: Any, band: int | None) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """The values from the lower corner, both corners, and whether those are in degrees."""
    if band not in source.indexes and (band is not None or source.count > 1):
        raise InputError(f"it has the bands 1 to {source.count}; choose one with band=")
    place, band = source.transform, band or 1
    if source.driver == "GTiff" and place.is_identity and not source.crs:
        raise InputError("it does not say where it lies; give its array and corners to Raster")
    if place.b or place.d:
        raise InputError("it is rotated; warp it to the axes of its coordinates")
    if "complex" in source.dtypes[band - 1]:
        raise InputError("its values are complex")
    values = source.read(band, masked=True).astype(float).filled(np.nan)
    values = values * source.scales[band - 1] + source.offsets[band - 1]
    start = np.array([place.c, place.f])
    end = start + np.array([place.a * source.width, place.e * source.height])
    values = values[:: 1 if place.e > 0 else -1, :: 1 if place.a > 0 else -1]
    in_degrees = bool(source.crs and source.crs.is_geographic)
    return values, np.minimum(start, end), np.maximum(start, end), in_degrees
