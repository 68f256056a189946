"""The arrays of an XDMF file, and the references between its elements."""

import math
import re
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.formats.readers import libraries
from fvfenicsx.formats.readers.isolation import isolated
from fvfenicsx.formats.readers.numbers import COMPRESSION, miscount, parse


class Document:
    """Follows XInclude and Reference, in the forms that DOLFINx, meshio and OpenGeoSys use."""

    def __init__(self, root: Element) -> None:
        self.top = Element("document")
        self.top.append(root)
        self.found: dict[str, list[Element]] = {}

    def children(self, element: Element, tag: str) -> list[Element]:
        """An element's children with this tag, among them those that it includes."""
        found = []
        for child in element:
            if child.tag.endswith("}include"):
                if child.get("href"):
                    raise InputError(f"it includes {child.get('href')}; read that file itself")
                found += [e for e in self._pointed(child.get("xpointer", "")) if e.tag == tag]
            elif child.tag == tag and (path := child.get("Reference")):
                found.append(self._pointed((child.text or "") if path == "XML" else path)[0])
            elif child.tag == tag:
                found.append(child)
        return found

    def _pointed(self, pointer: str) -> list[Element]:
        if pointer not in self.found:
            path = pointer.strip()
            if path.startswith("element("):
                found = [self.top]
                for step in map(int, re.findall(r"\d+", path)):
                    found = found[0][step - 1 : step] if found else []
            else:
                path = path[len("xpointer(") : -1] if path.startswith("xpointer(") else path
                tags = re.findall(r"self::(\w+)", path)
                try:
                    found = self.top.findall("." + re.sub(r"\[self::[^\]]*\]", "", path))
                except (SyntaxError, KeyError, TypeError):
                    found = []
                found = [element for element in found if not tags or element.tag in tags]
            if not found:
                raise InputError(f"its reference {pointer.strip()} leads nowhere")
            self.found[pointer] = found
        return self.found[pointer]


def load(items: list[Element], folder: Path) -> dict[Element, np.ndarray]:
    """The values of DataItems, in the shapes that they declare."""
    values, stored = {}, {}
    for item in dict.fromkeys(items):
        source, slices = item, ()
        if item.get("ItemType", item.get("Type", "")).lower() == "hyperslab" and len(item) == 2:
            source, slices = item[1], _slices(*_integers(item[0].text or "").reshape(3, -1))
        elif len(item):
            raise InputError("it computes a DataItem from others, which is not supported")
        text, form = (source.text or "").strip(), source.get("Format", "XML").upper()
        if form == "HDF":
            text, _, slab = text.partition("|")  # OpenGeoSys adds start:stride:count:shape
            file, _, dataset = text.rpartition(":")
            slices = _slices(*map(_integers, slab.split(":")[:3])) if slab else slices
            stored[item] = str(_data_file(folder, file)), dataset, slices
        elif form == "BINARY":
            values[item] = _shaped(source, _binary(source, _data_file(folder, text)))[slices]
        else:
            values[item] = _shaped(source, parse(text.encode(), "a DataItem"))[slices]
    if stored:
        values.update(zip(stored, isolated(libraries.hdf5_arrays, [*stored.values()], COMPRESSION)))
    return {item: _shaped(item, array) for item, array in values.items()}


def _integers(text: str) -> np.ndarray:
    return parse(text.encode(), "the shape of a DataItem", int)


def _slices(starts: np.ndarray, strides: np.ndarray, counts: np.ndarray) -> tuple:
    listed = zip(starts.tolist(), strides.tolist(), counts.tolist())
    return tuple(slice(start, start + step * count, step) for start, step, count in listed)


def _data_file(folder: Path, name: str) -> Path:
    """Writers leave the path that they were given, so look beside the XDMF file too."""
    for path in (folder / name, folder / Path(name.replace("\\", "/")).name):
        if path.is_file():
            return path
    raise InputError(f"its data file {folder / name} does not exist")


def _binary(item: Element, path: Path) -> np.ndarray:
    kind = item.get("NumberType", item.get("DataType", "Float")).lower()
    size = "1" if kind.endswith("char") else item.get("Precision", "4")
    order = ">" if item.get("Endian") == "Big" else "<"
    dtype = np.dtype(order + {"f": "f", "u": "u"}.get(kind[:1], "i") + size)
    count = math.prod(_integers(item.get("Dimensions", "")).tolist())
    start = int(item.get("Seek", 0))
    return np.fromfile(path, dtype, min(count, path.stat().st_size // dtype.itemsize), offset=start)


def _shaped(item: Element, values: np.ndarray) -> np.ndarray:
    shape = _integers(item.get("Dimensions", "")).tolist()
    if shape and math.prod(shape) != values.size:
        raise miscount("a DataItem", math.prod(shape), "values", values.size)
    return values.reshape(shape) if shape else values
