"""A check for the damage on which the HDF5 library loops for ever."""

import mmap
import struct
from pathlib import Path

_SIGNATURE = b"GCOL\1\0\0\0"
_HEADER = 16
_SEARCHED = 2**28


def check_heaps(path: Path) -> None:
    """Raise ValueError if the objects in a global heap do not lead to its end.

    These heaps hold strings and NetCDF's dimension lists. They have no checksum, and the library
    steps through them by the sizes that it finds, even a size of zero. Writers put them with the
    other metadata, so only both ends of a large file are searched.
    """
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        size = len(content)
        for start, stop in ((0, _SEARCHED), (max(_SEARCHED, size - _SEARCHED), size)):
            while (start := content.find(_SIGNATURE, start, stop)) >= 0:
                end = start + struct.unpack_from("<Q", content, start + 8)[0]
                start += _HEADER
                while start + _HEADER <= end <= size:
                    index, length = struct.unpack_from("<H6xQ", content, start)
                    # Object 0 is the free space, whose length includes its header.
                    step = _HEADER + length + -length % 8 if index else length
                    if not 0 < step <= end - start:
                        raise ValueError(f"the global heap at byte {start} is corrupt")
                    start += step
