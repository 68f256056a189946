"""Which of a file's arrays holds the tags."""

import re
from dataclasses import replace

import numpy as np

from fvfenicsx.errors import InputError
from fvfenicsx.formats.contents import Block, Contents

_STANDARD = re.compile("material_?ids?|gmsh:physical|medit:ref|cellentityids", re.I)
# "tag" is no part of "stage" or "stagnant".
_TAG_LIKE = re.compile(
    "physical|medit.ref|material|tag(?![en])|marker|region(?!al)|domain|entityids", re.I
)
_BOOKKEEPING = re.compile(r"vtk|bulk_\w+_ids|number_bulk_elements|(global|pedigree).*ids?$", re.I)
LARGEST_TAG = np.iinfo(np.int32).max


def with_tags(contents: Contents, dim: int, wanted: list[str]) -> Contents:
    """The contents with tags from the `wanted` arrays, or else from those that look like tags."""
    blocks, notices, names = list(contents.blocks), list(contents.notices), contents.names
    grouped = any(block.tags is not None for block in blocks)
    _check(blocks, wanted)
    for level in dim, dim - 1:
        here = [k for k, block in enumerate(blocks) if block.dim == level]
        chosen = [name for name in wanted if any(name in blocks[k].arrays for k in here)]
        if grouped and not chosen:
            continue
        if grouped:
            kept = {name: [p for p in pairs if p[0] != level] for name, pairs in names.items()}
            names = {name: pairs for name, pairs in kept.items() if pairs}
        chosen = chosen or _guess(blocks, [blocks[k] for k in here], notices)
        for k in here:
            arrays = blocks[k].arrays
            found = [arrays[name].ravel().astype(np.int64) for name in chosen if name in arrays]
            blocks[k] = replace(blocks[k], tags=found[0] if found else None)
    return replace(contents, blocks=blocks, names=names, notices=list(dict.fromkeys(notices)))


def _check(blocks: list[Block], wanted: list[str]) -> None:
    known = dict.fromkeys(name for block in blocks for name in block.arrays)
    for name in wanted:
        if name not in known:
            raise InputError(f'it has no cell array "{name}" for tags; it has {_list(list(known))}')
        if not _is_whole(blocks, name):
            raise InputError(
                f'its array "{name}" cannot give tags, which are one 32-bit integer for each cell; '
                f'`domain.arrays["{name}"]` gives it as a coefficient'
            )


def _parts(blocks: list[Block], name: str) -> list[np.ndarray]:
    return [block.arrays[name] for block in blocks if name in block.arrays]


def _is_whole(blocks: list[Block], name: str) -> bool:
    return all(
        part.size == len(part)
        and -LARGEST_TAG <= float(part.min()) <= float(part.max()) <= LARGEST_TAG
        and (part.dtype.kind != "f" or np.array_equal(part, np.rint(part)))
        for part in _parts(blocks, name)
    )


def _guess(blocks: list[Block], level: list[Block], notices: list[str]) -> list[str]:
    """An array for each grid of one dimension. A grid is known by the names of its arrays."""

    def is_real(name: str) -> bool:
        return _parts(level, name)[0].dtype.kind == "f"

    def others(name: str, among: list[str]) -> list[str]:
        own = np.concatenate(_parts(level, name), axis=None)
        return [n for n in among if not np.array_equal(np.concatenate(_parts(level, n), None), own)]

    sure, doubtful = [], []
    for names in dict.fromkeys(tuple(block.arrays) for block in level):
        whole = [n for n in names if not _BOOKKEEPING.match(n) and _is_whole(blocks, n)]
        integers = [name for name in whole if not is_real(name)]
        if named := [name for name in whole if _TAG_LIKE.search(name)]:
            best = min(named, key=lambda name: (not _STANDARD.fullmatch(name), is_real(name)))
            rivals = named[: named.index(best)] if _STANDARD.fullmatch(best) else named
            if rivals := others(best, rivals):
                notices.append(
                    f'the tags were taken from "{best}", and not from {_list(rivals)}; '
                    f'choose with tags="{best}"'
                )
            sure.append(best)
        elif integers and others(integers[0], integers):
            notices.append(
                f"it has no tags, as any of the arrays {_list(integers)} could hold them; "
                f'choose with tags="{integers[0]}"'
            )
        elif integers:
            sure.append(integers[0])
        elif len(whole) == 1:
            doubtful += whole
    return sure or doubtful


def _list(names: list[str]) -> str:
    return ", ".join(f'"{name}"' for name in names) or "none"
