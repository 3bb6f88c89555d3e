"""The results of a run, in eV."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from parbse.coulomb.bare import TRUNCATIONS, Coulomb
from parbse.crystal.lattice import Lattice
from parbse.output.optics import Shares, fresnel, reflectivity
from parbse.output.polarisation import OFF_DIAGONAL, vectors_of


@dataclass(frozen=True, eq=False, repr=False)
class Excitons:
    """The lowest excitons, in ascending order.

    `strength[s, a]` is in eV: the exciton adds strength / (E - ω - iη) to ε_aa. For any polarisation e, circular ones
    too, it is |dipole[s] @ e|².
    `x[s, k, v, c]` are the amplitudes, and `y` the antiresonant ones, None in the Tamm-Dancoff
    approximation. Under MPI only rank 0 gets them. `degeneracy` is that of each exciton's level, if the run used
    symmetry. With spinors or in a magnet, `singlet` is the share of that spin state, and `spin_up` the share in which
    the electron's spin points along z.

    `radius` is the root mean square of the distance between electron and hole along the material, in Å, and
    `radius_along[s, a]` that along each axis. NaN means too wide for the k-grid. `lifetime` is the radiative one in ps,
    `label` the name of the level's irreducible representation, and `phonon_shift` what [phonons] adds to `energy`.
    """

    energy: np.ndarray
    binding_energy: np.ndarray
    strength: np.ndarray
    residual: np.ndarray
    x: np.ndarray | None
    y: np.ndarray | None
    degeneracy: np.ndarray | None = None
    dipole: np.ndarray | None = None
    singlet: np.ndarray | None = None
    spin_up: np.ndarray | None = None
    radius: np.ndarray | None = None
    radius_along: np.ndarray | None = None
    lifetime: np.ndarray | None = None
    label: np.ndarray | None = None
    phonon_shift: np.ndarray | None = None

    def __repr__(self) -> str:
        if not len(self.energy):
            return "<no excitons>"
        lowest = f"at {self.energy[0]:.3f} eV and bound by {1000 * self.binding_energy[0]:.0f} meV"
        return f"<{len(self.energy)} exciton(s), the lowest {lowest}>"

    def lowest(self, count: int) -> "Excitons":
        """Return the first `count` excitons."""
        return replace(self, **{name: values[:count] for name, values in vars(self).items() if values is not None})


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The spectra and excitons of a run, with its input and its summary.

    `dielectric["xx"]` is ε along x at each `energy`, and `independent` the same with no interaction. `absorbance` has
    the same keys for a sheet at Q = 0, and else is empty. `background` is what the transitions beyond the window add
    to ε₁, for the components where that is known.

    `kpoints` (reduced) and `bands` (the DFT code's numbers, valence first) label the amplitudes, and in a collinear
    magnet so do `spins`, +1 or -1. `lattice` is in bohr, a vector to a row. `band_energies[k, n]` are the
    quasiparticle energies of those bands. `emission` is the listed excitons' luminescence, with 1 at its highest line.
    """

    energy: np.ndarray
    dielectric: dict[str, np.ndarray]
    independent: dict[str, np.ndarray]
    absorbance: dict[str, np.ndarray]
    excitons: Excitons
    lattice: np.ndarray
    kpoints: np.ndarray
    bands: np.ndarray
    input: dict[str, dict[str, Any]]
    summary: dict[str, Any]
    spins: np.ndarray | None = None
    background: dict[str, np.ndarray] = field(default_factory=dict)
    band_energies: np.ndarray | None = None
    emission: np.ndarray | None = None

    def __repr__(self) -> str:
        summary = self.summary
        sizes = f"{'x'.join(map(str, summary['grid']))} k-points, {summary['valence']} + {summary['conduction']} bands"
        spectrum = f"{', '.join(self.dielectric)} from {self.energy[0]:g} to {self.energy[-1]:g} eV"
        return f"<Result: {sizes}; {spectrum}; {repr(self.excitons)[1:-1]}>"

    @property
    def reflectance(self) -> dict[str, np.ndarray]:
        """Return the reflected share of light at normal incidence: by a bulk crystal, or by a sheet with its media."""
        if len(self.periodic) == 3 and not self.summary.get("momentum"):
            return {label: reflectivity(eps) for label, eps in self._diagonal.items()}
        return {label: shares.reflectance for label, shares in self._fresnel.items()}

    @property
    def transmittance(self) -> dict[str, np.ndarray]:
        """Return the share that passes a sheet, into the medium below it."""
        return {label: shares.transmittance for label, shares in self._fresnel.items()}

    @property
    def absorptance(self) -> dict[str, np.ndarray]:
        """Return the share that a sheet absorbs. Unlike `absorbance`, it is not linear in eps2, and has the media."""
        return {label: shares.absorptance for label, shares in self._fresnel.items()}

    @property
    def periodic(self) -> np.ndarray:
        """Return the lattice vectors along which the material extends, as integer rows."""
        if "periodic" in self.summary:
            return np.array(self.summary["periodic"], int).reshape(-1, 3)
        # Earlier releases did not store them, and the first had no cutoff but the slab's.
        truncation = self.summary.get("truncation", "slab" if self.absorbance else "none")
        finest = np.argsort(np.negative(self.summary["grid"]), kind="stable")
        return np.eye(3, dtype=int)[np.sort(finest[: TRUNCATIONS.index(truncation)])]

    @property
    def _diagonal(self) -> dict[str, np.ndarray]:
        """Return ε along each polarisation, with the transitions beyond the window where they are known."""
        labels = (label for label in self.dielectric if label not in OFF_DIAGONAL)
        return {label: self.dielectric[label] + self.background.get(label, 0) for label in labels}

    @property
    def _fresnel(self) -> dict[str, Shares]:
        """Return a sheet's optics, for the polarisations that lie in it."""
        if not self.absorbance:
            return {}
        coulomb = Coulomb(Lattice(self.lattice), self.periodic)
        media = self.input.get("environment", {})
        below, above = (np.sqrt(media.get(side, [1])[0]) for side in ("below", "above"))
        return {
            label: fresnel(self.energy, eps, coulomb.section, above, below)
            for label, eps in self._diagonal.items()
            if np.abs(vectors_of(label) @ coulomb.across[0]).max() < 1e-3 * coulomb.section
        }
