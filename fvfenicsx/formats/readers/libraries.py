"""Runs VTK or h5py in a process of its own, as `python libraries.py`.

h5py cannot be loaded beside the HDF5 library of the binary DOLFINx, and a damaged file can crash
either library, which would end every rank. So this file imports nothing from the package.
"""

import os
import pickle
import re
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np


def _dataset(item: Any, limit: int, where: Any = ()) -> np.ndarray:
    size = os.path.getsize(item.file.filename)
    if item.nbytes > limit * size:
        raise ValueError(f"{item.name} claims {item.size} values, more than {size} bytes can hold")
    return np.asarray(item[where])


def hdf5_arrays(wanted: list[tuple[str, str, tuple[slice, ...]]], limit: int) -> list[np.ndarray]:
    """For each (file, dataset, slices), the values. `limit` is the greatest compression."""
    import h5py

    files = {name: h5py.File(name, "r", locking=False) for name in {name for name, *_ in wanted}}
    for name, dataset, _ in wanted:
        if dataset not in files[name]:
            raise ValueError(f"{name} has no dataset {dataset}")
    return [_dataset(files[name][dataset], limit, where) for name, dataset, where in wanted]


def hdf5_tree(path: str, limit: int) -> dict[str, Any]:
    """A whole file as nested dicts. The key of an attribute starts with "@"."""
    import h5py

    def tree(item: Any) -> dict[str, Any]:
        found = {f"@{name}": value for name, value in item.attrs.items()}
        if isinstance(item, h5py.Dataset):
            return found | {"values": _dataset(item, limit)}
        return found | {name: tree(member) for name, member in item.items()}

    return tree(h5py.File(path, "r", locking=False))


def _run(step: Any) -> None:
    """Take a step of a VTK reader, which reports its errors in a log."""
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow

    log = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(log)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    step()
    for message in (log.GetOutput() or "").split("\n\n"):
        if re.search("error|unexpected|premature", message, re.I):
            detail = message.strip().partition("\n")[2] or message
            raise ValueError(re.sub(r"^\w+ \(0x\w+\): | (for|in) file.*", "", detail, flags=re.S))


def _grid(grid: Any) -> dict[str, Any]:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    def arrays(data: Any) -> dict[str, np.ndarray]:
        numeric = [data.GetArray(k) for k in range(data.GetNumberOfArrays())]
        return {
            str(a.GetName()): vtk_to_numpy(a)
            for a in numeric
            if a is not None and not a.IsA("vtkBitArray")
        }

    if not grid.GetNumberOfPoints() or not grid.GetNumberOfCells():
        return {}
    try:
        types = grid.GetCellTypes()
    except TypeError:  # before VTK 9.6
        types = grid.GetCellTypesArray()
    if not types.HasStandardMemoryLayout():
        types, stored = types.NewInstance(), types
        types.DeepCopy(stored)
    return {
        "points": vtk_to_numpy(grid.GetPoints().GetData()),
        "types": vtk_to_numpy(types),
        "offsets": vtk_to_numpy(grid.GetCells().GetOffsetsArray()),
        "nodes": vtk_to_numpy(grid.GetCells().GetConnectivityArray()),
        "cell_arrays": arrays(grid.GetCellData()),
        "point_arrays": arrays(grid.GetPointData()),
        "fields": arrays(grid.GetFieldData()),
    }


def vtu_grids(paths: list[str]) -> list[dict[str, Any]]:
    """The arrays of each VTU file, its pieces one after the other."""
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    grids = []
    for path in paths:
        reader = vtkXMLUnstructuredGridReader()
        reader.SetFileName(path)
        _run(reader.Update)
        grids.append(_grid(reader.GetOutput()))
    return grids


def legacy_grid(path: str) -> dict[str, Any]:
    """The arrays of a legacy VTK file with any kind of data set."""
    from vtkmodules.vtkIOLegacy import vtkDataSetReader

    reader = vtkDataSetReader()
    reader.SetFileName(path)
    for kind in ("Scalars", "Vectors", "Tensors", "Fields"):
        getattr(reader, f"ReadAll{kind}On")()
    _run(reader.Update)
    grid = reader.GetOutput()
    if grid is None:
        raise ValueError("it has no DATASET")
    if not grid.IsA("vtkUnstructuredGrid"):
        from vtkmodules.vtkFiltersCore import vtkAppendFilter

        unstructured = vtkAppendFilter()
        unstructured.SetOutputPointsPrecision(unstructured.DOUBLE_PRECISION)
        unstructured.AddInputData(grid)
        _run(unstructured.Update)
        grid = unstructured.GetOutput()
    return _grid(grid)


def exodus_sets(path: str) -> list[tuple[str, int, str, dict[str, Any]]]:
    """The (kind, number, name, arrays) of each block and set, on shared points at the last time."""
    from vtkmodules.vtkIOExodus import vtkExodusIIReader

    reader = vtkExodusIIReader()
    if not reader.CanReadFile(path):
        raise ValueError("it is no netCDF file with an Exodus mesh")
    reader.SetFileName(path)
    reader.SetSqueezePoints(False)
    reader.SetApplyDisplacements(False)
    reader.SetGenerateObjectIdCellArray(False)
    _run(reader.UpdateInformation)
    # Each kind of object, and its place in the reader's output.
    kinds = {
        "block": (reader.ELEM_BLOCK, 0),
        "sides": (reader.SIDE_SET, 4),
        "nodes": (reader.NODE_SET, 7),
    }
    for kind in (reader.NODAL, reader.ELEM_BLOCK):
        reader.SetAllArrayStatus(kind, 1)
    for kind, _ in kinds.values():
        for k in range(reader.GetNumberOfObjects(kind)):
            reader.SetObjectStatus(kind, k, 1)
    for k in range(reader.GetNumberOfObjects(reader.ELEM_BLOCK)):
        for attribute in range(reader.GetNumberOfObjectAttributes(reader.ELEM_BLOCK, k)):
            reader.SetObjectAttributeStatus(reader.ELEM_BLOCK, k, attribute, 1)
    reader.SetTimeStep(max(reader.GetNumberOfTimeSteps() - 1, 0))
    _run(reader.Update)

    def objects() -> Iterator[tuple[str, int, str, dict[str, Any]]]:
        shared: dict[str, Any] = {}
        for label, (kind, place) in kinds.items():
            for k in range(reader.GetNumberOfObjects(kind)):
                grid = reader.GetOutput().GetBlock(place).GetBlock(k)
                if grid is not None and (arrays := _grid(grid)):
                    shared = shared or {key: arrays[key] for key in ("points", "point_arrays")}
                    name = reader.GetObjectName(kind, k)
                    yield label, reader.GetObjectId(kind, k), name, arrays | shared

    return list(objects())


if __name__ == "__main__":
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # the libraries print remarks of their own
    task, arguments = pickle.load(sys.stdin.buffer)
    try:
        answer = globals()[task](*arguments), ""
    except (OSError, ValueError, KeyError, TypeError, RuntimeError, MemoryError) as error:
        answer = None, str(error) or type(error).__name__
    pickle.dump(answer, answers, protocol=pickle.HIGHEST_PROTOCOL)
    answers.flush()
    os._exit(0)  # unloading VTK takes as long as reading a small file
