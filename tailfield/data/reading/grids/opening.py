"""Opening NetCDF and Zarr undecoded, and refusing a file that is cut short."""

import math
import warnings
from pathlib import Path
from typing import BinaryIO

import xarray as xr

from tailfield.data.reading import formats

_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def open_raw(path: Path, kind: str) -> xr.Dataset:
    """Values stay packed and times stay numbers: `decoding` does both, more warily than xarray."""
    label, engine = ("Zarr", "zarr") if kind == "zarr" else ("NetCDF", "netcdf4")
    try:
        if kind == "netcdf" and path.stat().st_size < _classic_size(path):
            raise EOFError
        with warnings.catch_warnings(action="ignore"):
            return xr.open_dataset(
                path.absolute(),
                engine=engine,
                cache=False,
                mask_and_scale=False,
                decode_times=False,
                decode_timedelta=False,
            )
    except MemoryError:
        raise
    except Exception:  # The libraries raise many kinds for a damaged file.
        raise formats.damaged(path, label) from None


def _classic_size(path: Path) -> int:
    """How long a NetCDF-3 file must be. The library reads zeros past the end of a truncated one.

    This follows the header as the NetCDF classic format specification lays it out.
    """
    with path.open("rb") as file:
        magic = file.read(4)
        if not magic.startswith(b"CDF"):
            return 0
        header = _Header(file, version=magic[3])
        records = header.count()
        lengths = [header.dimension() for _ in header.entries()]
        header.skip_attributes()
        variables = [header.variable(lengths) for _ in header.entries()]
    slabs = [size for _, size, grows in variables if grows]
    stride = slabs[0] if len(slabs) == 1 else sum(size + -size % 4 for size in slabs)
    if records == 256**header.count_bytes - 1:  # Still being written: the count is unknown.
        records = 1
    ends = [start + size + grows * (records - 1) * stride for start, size, grows in variables]
    return max(ends, default=0)


class _Header:
    def __init__(self, file: BinaryIO, version: int) -> None:
        self.file = file
        self.count_bytes, self.offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8

    def integer(self, size: int) -> int:
        if len(data := self.file.read(size)) < size:
            raise EOFError
        return int.from_bytes(data, "big")

    def count(self) -> int:
        return self.integer(self.count_bytes)

    def entries(self) -> range:
        self.integer(4)
        return range(self.count())

    def skip(self, item_bytes: int = 1) -> None:
        size = item_bytes * self.count()
        self.file.seek(size + -size % 4, 1)

    def dimension(self) -> int:
        self.skip()
        return self.count()

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self.skip()
            self.skip(_TYPE_BYTES[self.integer(4)])

    def variable(self, lengths: list[int]) -> tuple[int, int, bool]:
        """Where it starts, its bytes in one record, and whether it has a slab in every record."""
        self.skip()
        shape = [lengths[self.count()] for _ in range(self.count())]
        self.skip_attributes()
        size = _TYPE_BYTES[self.integer(4)] * math.prod(filter(None, shape))
        self.count()
        return self.integer(self.offset_bytes), size, 0 in shape
