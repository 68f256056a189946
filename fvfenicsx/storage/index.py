"""The `.pvd` file. It names the folder of data and the format, and is the last to be written."""

import html
import os
import re
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from fvfenicsx.errors import InputError
from fvfenicsx.output.files import replacing

FORMAT = 2
_FORMAT, _CHECKSUM = "fvfenicsx_format", "fvfenicsx_record"
# What XML cannot hold, and what VTK takes for a separator or a drive.
_UNFIT = re.compile("[\x00-\x1f\\\\:\ud800-\udfff\ufffe\uffff]")
_LONGEST_STEM = 240  # bytes, which leaves room for the rest of a folder's name within 255
_DATA_SET = re.compile(r"([^/]+)/(level\d+_\d+\.pvtu)")


@dataclass(frozen=True)
class Index:
    """What a `.pvd` file says.

    Attributes:
        data_sets: The name of each `.pvtu` file in the `folder`.
        checksum: That of the record; `None` in format 1.
    """

    format: int
    folder: Path
    data_sets: list[str]
    checksum: str | None


def _prefix(path: Path) -> str:
    stem = _UNFIT.sub("_", path.stem).encode()[:_LONGEST_STEM].decode(errors="ignore")
    return f"{stem}-data-"


def new_folder(path: Path) -> Path:
    """An empty folder beside the file, with a name that no earlier save has."""
    path.parent.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix=_prefix(path), dir=path.parent))
    folder.chmod(path.parent.stat().st_mode)
    return folder


def own_folders(path: Path) -> set[str]:
    """The folders that a file points at, even a damaged one. A copy of a file owns none."""
    text = path.read_text("utf-8", errors="replace") if path.is_file() else ""
    named = {html.unescape(name) for name in re.findall(r'file="([^"/]+)/level', text)}
    prefixes = "|".join(map(re.escape, (_prefix(path), f"{path.stem}-data-")))
    return {name for name in named if re.fullmatch(rf"({prefixes})\w+", name)}


def write_index(path: Path, folder: Path, steps: Iterable[tuple[float, str]], record: str) -> None:
    """Point `path` at the folder in one step, given each time with its `.pvtu` file."""
    own = {_FORMAT: str(FORMAT), _CHECKSUM: record}
    root = ElementTree.Element("VTKFile", {"type": "Collection", "version": "1.0"} | own)
    collection = ElementTree.SubElement(root, "Collection")
    for time, name in steps:
        file = f"{folder.name}/{name}"
        ElementTree.SubElement(collection, "DataSet", timestep=str(time), part="0", file=file)
    with replacing(path) as draft:
        ElementTree.ElementTree(root).write(draft, encoding="utf-8", xml_declaration=True)


def read_xml(path: Path) -> ElementTree.Element:
    try:
        return ElementTree.parse(path).getroot()
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        cause = f"cut short or is no valid XML ({error})" if path.stat().st_size else "empty"
        raise InputError(f"{path.name} is {cause}") from None


def read_index(path: Path) -> Index:
    """Refuse all but the files of `save`, in a format that this version knows."""
    if path.is_dir():
        raise InputError("it is a folder; give the .pvd file that save wrote")
    if path.suffix.lower() != ".pvd":
        raise InputError("load opens the .pvd file that save wrote; read_mesh reads a mesh")
    root = read_xml(path)
    number = root.get(_FORMAT, "1")
    if not re.fullmatch("[1-9][0-9]{0,8}", number):
        raise InputError(f"{path.name} is damaged: its format is {number!r:.20}, not a number")
    if int(number) > FORMAT:
        raise InputError(
            f"it has format {number}, and this version of fvfenicsx knows the formats up to "
            f"{FORMAT}; install a later version"
        )
    listed = [_DATA_SET.fullmatch(entry.get("file", "")) for entry in root.iter("DataSet")]
    found = [match for match in listed if match]
    if len(found) < len(listed) or len({match[1] for match in found}) != 1:
        raise InputError("save did not write it; read_mesh reads the meshes of other programs")
    folder = path.parent / found[0][1]
    if not os.path.isdir(folder):
        raise InputError(f'its folder "{folder.name}" is missing; move the two together')
    return Index(int(number), folder, [match[2] for match in found], root.get(_CHECKSUM))
