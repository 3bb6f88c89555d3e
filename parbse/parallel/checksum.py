"""Checksums of the small arrays of a stored file.

HDF5 notices damage to its own structure and to compressed arrays, but it reads zeros in a plain array as data.
A copy or a crash that ends early can leave such zeros.
"""

import json
import zlib

import h5py
import numpy as np

ATTRIBUTE = "checksums"  # of the file
CHECKSUM = "checksum"  # the attribute of a large array that has its own


def add_checksums(file: h5py.File) -> None:
    """Store the checksums of all that has been written."""
    file.attrs[ATTRIBUTE] = json.dumps(_checksums(file))


def verify_checksums(file: h5py.File) -> None:
    """Raise OSError if one of the file's arrays has changed. The files of parbse 1.0 have no checksums, and pass."""
    if ATTRIBUTE in file.attrs:
        stored = json.loads(file.attrs[ATTRIBUTE])
        for name, value in _checksums(file).items():
            if stored.get(name, value) != value:
                raise OSError(f"the checksum of {name} is wrong")


def _checksums(file: h5py.File) -> dict[str, int]:
    """Return the CRC-32 of each array that has no check of its own."""
    found = {}

    def add(name: str, item: h5py.HLObject) -> None:
        if isinstance(item, h5py.Dataset) and not item.compression and CHECKSUM not in item.attrs:
            values = item[()]
            found[name] = zlib.crc32(values if isinstance(values, bytes) else np.ascontiguousarray(values).tobytes())

    file.visititems(add)
    return found
