"""One checksum over the small arrays of a stored file.

HDF5 notices damage to its own structure and to compressed arrays, but it reads zeros in a plain array as data.
A copy or a crash that ends early can leave such zeros.
"""

import zlib

import h5py
import numpy as np

ATTRIBUTE = "content_checksum"  # of the file
CHECKSUM = "checksum"  # the attribute of a large array that has its own


def add_checksum(file: h5py.File) -> None:
    """Store the checksum of all that has been written."""
    file.attrs[ATTRIBUTE] = _checksum(file)


def verify_checksum(file: h5py.File) -> None:
    """Raise OSError if the file's arrays have changed. The files of parbse 1.0 have no checksum, and pass."""
    if ATTRIBUTE in file.attrs and file.attrs[ATTRIBUTE] != _checksum(file):
        raise OSError("its checksum is wrong")


def _checksum(file: h5py.File) -> int:
    """Return the sum of the CRC-32 of each array that has no check of its own."""
    terms = []

    def add(name: str, item: h5py.HLObject) -> None:
        if isinstance(item, h5py.Dataset) and not item.compression and CHECKSUM not in item.attrs:
            values = item[()]
            content = values if isinstance(values, bytes) else np.ascontiguousarray(values).tobytes()
            terms.append(zlib.crc32(content, zlib.crc32(name.encode())))

    file.visititems(add)
    return sum(terms)
