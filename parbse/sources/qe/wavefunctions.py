"""The reader of wfc1.dat, wfc2.dat, ... or wfc1.hdf5, ...: one file for each k-point and each spin of a magnet."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from parbse.errors import InputError
from parbse.parallel.files import open_hdf5
from parbse.parallel.memory import require
from parbse.sources.qe.schema import NAME, Run

# The header is three Fortran records, each between two copies of its length.
_HEADER: list[Any] = [("open", "i4"), ("index", "i4"), ("k", "f8", 3), ("spin", "i4"), ("half", "i4"), ("scale", "f8")]
_HEADER += [("", "i4", 3), ("count", "i4"), ("components", "i4"), ("bands", "i4"), ("", "i4", 2)]
_HEADER += [("reciprocal", "f8", (3, 3)), ("", "i4", 2)]


@dataclass(frozen=True, eq=False)
class _File:
    """The header of an open file of orbitals, and the function that reads a range of its bands."""

    k: np.ndarray  # Cartesian
    reciprocal: np.ndarray
    shape: tuple[int, int, int]  # bands, spin components, plane waves
    half: bool  # a Γ-only run stores one of each pair ±G
    read: Callable[[slice], tuple[np.ndarray, np.ndarray]]


def orbital_paths(directory: Path, count: int, stem: str) -> list[Path]:
    """Return the paths of the files of `count` k-points.

    Files with higher numbers are left by an earlier run with more k-points, and do no harm.
    """
    found = [suffix for suffix in (".dat", ".hdf5") if (directory / f"{stem}1{suffix}").exists()]
    if len(found) > 1:
        raise InputError(
            f"{directory} holds both {stem}1.dat and {stem}1.hdf5, so one set is left over from another run. "
            "Remove that set."
        )
    return [directory / f"{stem}{k + 1}{found[0] if found else '.dat'}" for k in range(count)]


def check_files(run: Run, paths: list[Path]) -> None:
    """Refuse files that are missing or truncated, or whose headers disagree with the XML file."""
    for index, path in enumerate(paths):
        with _opened(run, path, index % len(run.kpoints)):
            pass


def read_plane_waves(run: Run, paths: list[Path], k: int, bands: slice) -> tuple[np.ndarray, np.ndarray]:
    """Return G_gx and c_nag for some bands at stored point k, on the whole sphere of plane waves."""
    with _opened(run, paths[k], k) as file:
        bands = slice(*bands.indices(file.shape[0])[:2])
        require(64 * (bands.stop - bands.start) * file.shape[2], f"reading {paths[k].name}", "Use fewer bands.")
        vectors_gx, coefficients_nag = file.read(bands)
    if run.lattice.length(run.kpoints[k] + vectors_gx).max() > 1.2 * run.g_max:  # a relaxed cell keeps its first sphere
        raise _damaged(paths[k], "its plane waves lie beyond the cutoff")
    if not file.half:
        return vectors_gx, coefficients_nag
    new = vectors_gx.any(axis=1)
    return np.vstack([vectors_gx, -vectors_gx[new]]), np.dstack([coefficients_nag, coefficients_nag[..., new].conj()])


@contextmanager
def _opened(run: Run, path: Path, k: int) -> Iterator[_File]:
    """Open the file of stored point k, and check its header against the XML file."""
    if not path.exists():
        raise InputError(
            f"{path} is missing, though {NAME} lists {len(run.kpoints)} k-points. Copy the whole folder, or run pw.x "
            "again with its default disk_io."
        )
    try:
        with (_fortran if path.suffix == ".dat" else _hdf5)(path) as file:
            expected = {
                "cell": np.allclose(file.reciprocal, run.lattice.reciprocal, rtol=0, atol=1e-6),
                "k-point": np.allclose(file.k, run.kpoints[k] @ run.lattice.reciprocal, rtol=0, atol=1e-6),
                "number of bands": file.shape[0] == run.energies_skn.shape[2],
                "spin": file.shape[1] == run.components,
                "number of plane waves": file.shape[2] == run.counts_k[k],
            }
            if differing := [name for name, same in expected.items() if not same]:
                raise InputError(
                    f"{path} is left over from another run: its {differing[0]} is not that of {NAME}. "
                    "Run pw.x again, in an outdir of its own."
                )
            yield file
    except PermissionError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check its permissions.") from None
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise _damaged(path, str(error)) from None


def _damaged(path: Path, evidence: str) -> InputError:
    return InputError(
        f"{path} is truncated or damaged ({evidence}). Copy it again, and check that pw.x came to its end."
    )


@contextmanager
def _fortran(path: Path) -> Iterator[_File]:
    """Open a file of Fortran records in either byte order, and check its length against its header."""
    with open(path, "rb") as file:
        layout = np.dtype(_HEADER)
        start = file.read(layout.itemsize)
        order: Literal["<", ">"] = "<" if start[:1] != b"\0" else ">"
        header = np.frombuffer(start.ljust(layout.itemsize), layout.newbyteorder(order))[0]
        if len(start) < layout.itemsize or header["open"] != 44:
            raise ValueError("it lacks pw.x's header")
        shape = int(header["bands"]), int(header["components"]), int(header["count"])
        first = layout.itemsize + 12 * shape[2] + 4
        stride = 16 * shape[1] * shape[2] + 8
        if (size := path.stat().st_size) != first + shape[0] * stride:
            raise ValueError(f"it has {size:,} bytes, not {first + shape[0] * stride:,}")

        def read(bands: slice) -> tuple[np.ndarray, np.ndarray]:
            vectors_gx = np.frombuffer(file.read(12 * shape[2]), f"{order}i4").reshape(-1, 3).astype(int)
            file.seek(first + bands.start * stride)
            record = [("", "i4"), ("values", f"{order}c16", shape[1:]), ("", "i4")]
            records = np.frombuffer(file.read((bands.stop - bands.start) * stride), record)
            return vectors_gx, records["values"].astype(complex)

        yield _File(header["k"], header["reciprocal"], shape, bool(header["half"]), read)


@contextmanager
def _hdf5(path: Path) -> Iterator[_File]:
    """Open an HDF5 file of orbitals, and check the shapes of its arrays against its attributes."""
    with open_hdf5(path) as file:
        indices = file["MillerIndices"]
        values = file["evc"]
        shape = tuple(int(np.ravel(file.attrs[name])[0]) for name in ("nbnd", "npol", "igwx"))
        if (indices.shape, values.shape) != ((shape[2], 3), (shape[0], 2 * shape[1] * shape[2])):
            raise ValueError("its arrays do not fit its attributes")

        def read(bands: slice) -> tuple[np.ndarray, np.ndarray]:
            return indices[()].astype(int), values[bands].astype(float).view(complex).reshape(-1, *shape[1:])

        reciprocal = np.array([np.ravel(indices.attrs[f"bg{axis}"]) for axis in (1, 2, 3)])
        half = "TRUE" in str(file.attrs["gamma_only"]).upper()
        yield _File(np.ravel(file.attrs["xk"]), reciprocal, (shape[0], shape[1], shape[2]), half, read)
