"""The reader of ABINIT's SCR file."""

import numpy as np

from parbse.coulomb.bare import Coulomb
from parbse.errors import InputError
from parbse.response.table import DielectricTable
from parbse.sources.abinit.header import AbinitFile

# Values of gw_icutcoul. The bulk ones differ only in how ABINIT's own self-energy treats q = 0.
_BULK = (3, 6, 7)
_SLAB = 2


def read_screening(file: AbinitFile) -> DielectricTable:
    """Return the static ε⁻¹ of an SCR file, which is read one q-point at a time."""
    frequencies = np.abs(file.read_complex("frequencies_dielectric_function"))
    static = int(np.argmin(frequencies))
    if frequencies[static] > 1e-6:
        raise InputError(f"{file.name} has no screening at zero frequency. Run ABINIT with nfreqre 1 nfreqim 0.")
    if "gwgamma" in file and file.read("gwgamma"):  # ABINIT writes test_type as 0 whatever was asked for
        raise InputError(f"{file.name} holds screening with vertex corrections. Run ABINIT with gwgamma 0.")
    # Only the first row of this array is written; it serves every q.
    vectors = file.read("reduced_coordinates_plane_waves_dielectric_function", 0).astype(int)

    def read(index: int) -> tuple[np.ndarray, np.ndarray]:
        return vectors, file.read_complex("inverse_dielectric_function", index, static, 0, 0).T

    return DielectricTable(
        name=file.name,
        qpoints=file.read("qpoints_dielectric_function"),
        vectors=vectors,
        read=read,
        symmetry=file.symmetry,
        coulomb=Coulomb.slab(file.lattice) if _is_slab(file) else Coulomb(file.lattice),
        approach=file.read("qpoints_gamma_limit", 0),
    )


def _is_slab(file: AbinitFile) -> bool:
    """Tell whether the screening was computed with the slab cutoff, and refuse any other cutoff."""
    mode = int(file.read("gw_icutcoul" if "gw_icutcoul" in file else "icutcoul"))
    if mode in _BULK:
        return False
    # A negative vcutgeo asks for Rozzi's cutoff, which is another function than Ismail-Beigi's.
    if mode == _SLAB and np.array_equal(np.sign(file.read("vcutgeo")), (1, 1, 0)):
        if np.abs(file.lattice.vectors[:2, 2]).max() < 1e-3:  # ABINIT cuts along z, wherever the sheet is
            return True
        raise InputError(
            f"{file.name} was made with ABINIT's slab cutoff, which is wrong for a sheet outside the xy plane. "
            "Compute it with ABINIT's default: parbse applies the cutoff itself."
        )
    raise InputError(
        f"{file.name} was made with a Coulomb kernel that parbse does not support (gw_icutcoul {mode}, vcutgeo "
        f"{file.read('vcutgeo').tolist()}). Use ABINIT's default: parbse applies the cutoff itself."
    )
