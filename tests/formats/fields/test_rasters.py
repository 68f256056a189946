"""ESRI ASCII grids and GeoTIFFs."""

import struct

import numpy as np
import pytest
import rasterio

import fvfenicsx as fv
from helpers import COMM

NORTH_FIRST = np.array([[0.1, 2, 3], [4, 5, -9999]])
EXPECTED = [[4, 5, np.nan], [0.1, 2, 3]]
HEADER = "ncols 3\nnrows 2\nxllcorner 500000\nyllcorner 5700000\ncellsize 10\nNODATA_value -9999\n"
GRID = HEADER + "0.1 2 3\n4 5 -9999\n"
PLACE = rasterio.Affine(10, 0, 5e5, 0, -10, 5.7e6 + 20)


def written(folder, data):
    if COMM.rank == 0:
        (folder / "k.asc").write_bytes(data if isinstance(data, bytes) else data.encode())
    return folder / "k.asc"


def tiff(values=NORTH_FIRST, scale=1.0, **options):
    bands = np.reshape(values, (-1, 2, 3))
    options = {"transform": PLACE, "nodata": -9999, "dtype": bands.dtype} | options
    with rasterio.MemoryFile() as memory:
        with memory.open(driver="GTiff", width=3, height=2, count=len(bands), **options) as file:
            file.scales = [scale] * len(bands)
            file.write(bands)
        return memory.read()


FILES = {
    "grid": lambda: GRID,
    "centres": lambda: GRID.replace("corner 500000", "center 500005").replace(
        "corner 5700000", "center 5700005"
    ),
    "Windows": lambda: GRID.upper().replace(".", ",").replace("\n", "\r\n").encode("utf-16"),
    "tiff": tiff,
    "south first": lambda: tiff(
        NORTH_FIRST[::-1], transform=rasterio.Affine(10, 0, 5e5, 0, 10, 5.7e6), compress="lzw"
    ),
    "scaled": lambda: tiff(np.array([[1, 20, 30], [40, 50, -9999]], np.int16), 0.1),
}


@pytest.mark.parametrize("kind", FILES)
def test_each_form_gives_the_same_raster(kind, folder):
    raster = fv.read_raster(written(folder, FILES[kind]()))
    np.testing.assert_allclose(raster.values, EXPECTED, rtol=1e-15)
    assert [*raster.lower, *raster.upper] == [5e5, 5.7e6, 5e5 + 30, 5.7e6 + 20]


def test_a_band_can_be_chosen_and_degrees_are_named(folder):
    path = written(folder, tiff([NORTH_FIRST * 0, NORTH_FIRST], crs="EPSG:4326"))
    with pytest.warns(fv.Notice, match="degrees"):
        np.testing.assert_equal(fv.read_raster(path, band=2).values, EXPECTED)


def enlarged():
    """Its width is a long of 2e8."""
    return tiff().replace(
        struct.pack("<HHII", 256, 3, 1, 3), struct.pack("<HHII", 256, 4, 1, 2 * 10**8)
    )


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (lambda: GRID.replace("ncols 3", "ncols 2000000000"), "claims 4000000000 pixels"),
        (lambda: GRID + "7", "holds 7"),
        (lambda: GRID.replace("0.1", "0.1x"), "no number"),
        (lambda: GRID.replace("cellsize 10\n", ""), "no cellsize"),
        (lambda: "x,y,k\n1,2,3", "neither a GeoTIFF nor"),
        (lambda: tiff([NORTH_FIRST] * 2), "band="),
        (lambda: tiff(transform=rasterio.Affine(10, 1, 0, 1, -10, 0)), "rotated"),
        (lambda: tiff()[:-20], "truncated"),
        (enlarged, "claims 200000000 x 2"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(data, message, folder):
    with pytest.raises(fv.InputError, match=message):
        fv.read_raster(written(folder, data()))
