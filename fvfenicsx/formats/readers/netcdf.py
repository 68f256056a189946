"""The length that a classic netCDF file should have. Its library reads zeros beyond the end."""

import math

from fvfenicsx.errors import InputError
from fvfenicsx.formats.readers.numbers import Numbers, miscount

_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}  # of each type


def check_length(data: bytes) -> None:
    """Refuse a file whose header places a variable beyond its end. HDF5 does that by itself."""
    if data[:4] not in (b"CDF\1", b"CDF\2", b"CDF\5"):
        return
    numbers = Numbers(data, "its header", ">")
    size, offset = "u8" if data[3] == 5 else "u4", "u4" if data[3] == 1 else "u8"

    def skip(item: int = 1) -> None:
        """Pass a name or a value, which is padded to whole words."""
        numbers.rows("u4", -(-item * numbers.count(size, "bytes") // 4), 1)

    def listed() -> range:
        numbers.integers("u4", 1)
        return range(numbers.count(size, "entries"))

    def item_size() -> int:
        (kind,) = numbers.integers("u4", 1)
        if kind not in _BYTES:
            raise InputError(f"its header is damaged: netCDF has no type {kind}")
        return _BYTES[kind]

    def skip_attributes() -> None:
        for _ in listed():
            skip()
            skip(item_size())

    numbers.position = 4
    (records,), lengths = numbers.integers(size, 1), {}
    for dimension in listed():
        skip()
        (lengths[dimension],) = numbers.integers(size, 1)
    skip_attributes()
    for _ in listed():
        skip()
        shape = [lengths.get(dimension, 0) or records for dimension in numbers.counted(size, size)]
        skip_attributes()
        length = item_size() * math.prod(shape)
        numbers.integers(size, 1)
        (start,) = numbers.integers(offset, 1)
        if length and start + length > len(data):
            raise miscount("it", start + length, "bytes", len(data))
