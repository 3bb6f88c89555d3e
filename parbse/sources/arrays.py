"""Named arrays in a netCDF or HDF5 file, read in slices, with faults reported as refused input."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from parbse.errors import InputError
from parbse.parallel.files import open_hdf5
from parbse.parallel.memory import require

COPIES = 4  # of an array that are in memory while it is converted and checked


def is_array_file(path: Path) -> bool:
    """Tell whether the path is a netCDF or HDF5 file."""
    with suppress(OSError):
        if path.is_file():
            with open(path, "rb") as file:
                return file.read(4) in (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
    return False


class ArrayFile:
    """An open netCDF or HDF5 file. `role` is the input key that named it, such as `source.screening`."""

    def __init__(self, path: Path, role: str) -> None:
        self.name = path.name
        self.role = role
        try:
            with open(path, "rb") as file:
                magic = file.read(8)
        except OSError as error:
            raise InputError(f"{role}: cannot read {path}: {error.strerror}. Check the path.") from None
        self._classic = magic[:4] in (b"CDF\x01", b"CDF\x02")
        with self._reporting_damage():
            if self._classic:
                self._open_classic(path)
            elif h5py.is_hdf5(path):
                self._arrays = open_hdf5(path)
            else:
                raise InputError(f"{role}: {path.name} {_foreign(magic)}")

    def __contains__(self, name: str) -> bool:
        with self._reporting_damage():
            return name in self._arrays

    def shape(self, name: str) -> tuple[int, ...]:
        with self._reporting_damage():
            return tuple(self._array(name).shape)

    def dimension(self, name: str) -> int:
        """Return the length of a netCDF dimension. In HDF5, a dimension is an array of that length."""
        if self._classic and name in self._mapped.dimensions:
            return self._mapped.dimensions[name]
        return self.shape(name)[0]

    def read(self, name: str, *index: Any) -> np.ndarray:
        """Return a copy of the array, or of a slice of it, in native byte order."""
        with self._reporting_damage():
            array = self._array(name)
            # A compressed or sparse file can declare far more than it holds.
            size = np.broadcast_to(0, array.shape)[index or ...].size * max(array.dtype.itemsize, 8)
            require(COPIES * size, f"{self.role}: '{name}' in {self.name}", "Check that the file is sound.")
            values = np.asarray(array[index or ...])
        return values.astype(values.dtype.newbyteorder("="))

    def read_complex(self, name: str, *index: Any) -> np.ndarray:
        """Read an array whose last axis holds the real and imaginary parts, and return it as complex numbers."""
        return np.ascontiguousarray(self.read(name, *index), float).view(complex)[..., 0]

    def attribute(self, name: str, group: str = "/") -> Any:
        """Return an HDF5 attribute, or None if there is none."""
        with self._reporting_damage():
            value = None if self._classic else self._arrays[group].attrs.get(name)
            return value.decode() if isinstance(value, bytes) else value

    def find_groups(self, name: str) -> list[str]:
        """Return the paths of the HDF5 groups with this name, at any depth."""
        paths: list[str] = []
        if not self._classic:
            with self._reporting_damage():
                self._arrays.visit(paths.append)
        return [path for path in paths if path.rpartition("/")[2] == name]

    def _array(self, name: str) -> Any:
        if name not in self._arrays:
            raise InputError(f"{self.role}: {self.name} has no array '{name}'. Check that it is the right file.")
        return self._arrays[name]

    def _open_classic(self, path: Path) -> None:
        # SciPy maps the file and checks every array against its length, where the netCDF library
        # would return zeros for a missing tail.
        from scipy.io import netcdf_file

        warnings.filterwarnings("ignore", "Cannot close a netcdf_file", RuntimeWarning)
        self._mapped = netcdf_file(path, mmap=True)
        self._arrays = _Mapped(self._mapped)

    @contextmanager
    def _reporting_damage(self) -> Iterator[None]:
        """Turn the many exceptions that the libraries raise for a damaged file into one refusal."""
        try:
            yield
        except InputError:
            raise
        except (OSError, ValueError, TypeError, LookupError, AttributeError, RuntimeError) as error:
            raise InputError(
                f"{self.role}: {self.name} is truncated or damaged ({error}). Copy it again, and check that the "
                "run that wrote it came to its end."
            ) from None


class _Mapped:
    """A classic netCDF file's arrays. Holding none of them lets SciPy unmap the file."""

    def __init__(self, file: Any) -> None:
        self._file = file

    def __contains__(self, name: str) -> bool:
        return name in self._file.variables

    def __getitem__(self, name: str) -> np.ndarray:
        return self._file.variables[name].data


def _foreign(magic: bytes) -> str:
    """Say what a file with these first bytes is, and what to do about it."""
    if not magic:
        return "is empty. Copy it again."
    if magic[:4] == b"CDF\x05":
        return "is in the CDF-5 flavour of netCDF. Convert it with `nccopy -k nc4`."
    if 0 < min(int.from_bytes(magic[:4], "little"), int.from_bytes(magic[:4], "big")) < 256:
        return "is a Fortran binary file. Run ABINIT with `iomode 3` to get netCDF."
    return "is neither a netCDF nor an HDF5 file. Check the path, and unpack the file if it is compressed."
