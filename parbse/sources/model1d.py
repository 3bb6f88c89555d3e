"""The one-dimensional model of Henneke, Lin, Vorwerk, Draxl, Klein and Yang, set in a cell L x 1 x 1."""

from dataclasses import dataclass

import numpy as np
from pyfftw.interfaces.numpy_fft import rfft

from parbse.coulomb.bare import Coulomb
from parbse.crystal.lattice import Lattice
from parbse.crystal.symmetry import Symmetry
from parbse.errors import InputError
from parbse.kpoints.grid import KGrid
from parbse.parallel.memory import require
from parbse.parallel.partition import chunks
from parbse.screening.interaction import Interaction, Limit
from parbse.sources.problem import Problem
from parbse.states.states import MeshStates
from parbse.units import HARTREE

VALENCE = 4
CONDUCTION = 5
SPARE_BANDS = 3
REMEDY = "Lower source.kpoints or source.mesh."
NEGLIGIBLE = 1e-11  # plane waves with smaller coefficients are left out


@dataclass(frozen=True)
class Model1D:
    """The parameters of the model. The defaults are the paper's, in atomic units."""

    kpoints: int = 256
    mesh: int = 128
    length: float = 1.5
    cosine: float = 20.0
    sine: float = 0.2
    softening: float = 0.01

    def potential(self, r: np.ndarray) -> np.ndarray:
        """Return the periodic potential that the electrons move in."""
        return self.cosine * np.cos(4 * np.pi * r / self.length) + self.sine * np.sin(2 * np.pi * r / self.length)

    def bare(self, distance: np.ndarray) -> np.ndarray:
        """Return the softened Coulomb interaction V."""
        return 1 / np.sqrt(distance**2 + self.softening)

    def damped(self, distance: np.ndarray) -> np.ndarray:
        """Return V with a Gaussian envelope, which is the part of W that depends on the distance alone."""
        return np.exp(-(distance**2) / (32 * self.length**2)) * self.bare(distance)

    def modulations(self, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a and b of W(r, r') = [a(r) b(r') + b(r) a(r')] / 2 · damped(r - r'), the paper's W made symmetric."""
        angle = 2 * np.pi * r / self.length
        return (3 + np.sin(angle)) / 4, (3 + np.cos(2 * angle)) / 4


def model_problem(model: Model1D, bands: int = VALENCE + CONDUCTION) -> Problem:
    """Solve the model for at least this many bands, and return it as a problem with its own interaction."""
    # The largest arrays are the Hamiltonian on the whole mesh, and the interaction over the supercell.
    require(130 * model.mesh**2 + 40 * model.kpoints * model.mesh, "the 1D model", REMEDY)
    lattice = Lattice(np.diag([model.length, 1.0, 1.0]))
    grid = KGrid((model.kpoints, 1, 1))
    half = np.arange(model.kpoints // 2 + 1)  # time reversal gives the rest
    kpoints = np.outer(half / model.kpoints, (1, 0, 0))
    bands = max(bands, VALENCE + CONDUCTION) + SPARE_BANDS
    orders, energies_kn, coefficients_kng = _solve(model, kpoints[:, 0], bands)
    vectors = np.outer(orders, (1, 0, 0))
    states = MeshStates(
        name="the 1D model",
        kpoints=kpoints,
        energies_kn=energies_kn,
        occupied=VALENCE,
        plane_waves=lambda k, chosen: (vectors, coefficients_kng[k, chosen, None]),
        shape=(model.mesh, 1, 1),
    )
    defaults: dict[str, object] = {
        "bands.valence": VALENCE,
        "bands.conduction": CONDUCTION,
        "isdf.precision": "double",  # transitions go up to 5000 eV
        "spectrum.range": (0.0, 200 * HARTREE),
        "spectrum.step": 0.1 * HARTREE,
        "spectrum.broadening": HARTREE,
        "spectrum.directions": ("x",),
    }
    interaction = _interaction(model, lattice, kpoints, min(int(orders.max()) + 4, model.mesh // 2 - 1))
    return Problem(lattice, grid, Symmetry(), states, 2.0 * VALENCE, interaction, defaults)


def _solve(model: Model1D, k: np.ndarray, bands: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the orders of the plane waves, and the energies and coefficients of the lowest bands.

    As few plane waves are kept as give the bands to rounding.
    """

    def hamiltonian(orders: np.ndarray, k: np.ndarray) -> np.ndarray:
        kinetic = 0.5 * (2 * np.pi * (k[:, None] + orders) / model.length) ** 2
        potential = _multiplication(model.potential(_points(model)), orders, orders)
        return potential + kinetic[:, :, None] * np.eye(len(orders))

    unresolved = InputError(f"source.mesh = {model.mesh} cannot resolve {bands} bands of the 1D model. Raise it.")
    if bands >= model.mesh:
        raise unresolved
    orders = np.arange(1 - model.mesh // 2, model.mesh // 2)
    vectors = np.linalg.eigh(hamiltonian(orders, np.array([0.0, 0.5])))[1][:, :, :bands]
    max_order = np.abs(orders[np.abs(vectors).max(axis=(0, 2)) > NEGLIGIBLE]).max()
    if 2 * max_order >= model.mesh - 2:
        raise unresolved
    orders = np.arange(-max_order, max_order + 1)
    require(48 * len(k) * bands * len(orders), "the 1D model's orbitals", REMEDY)
    energies_kn = np.empty((len(k), bands))
    coefficients_kng = np.empty((len(k), bands, len(orders)), complex)
    for part in chunks(len(k), 1024):
        energies, vectors = np.linalg.eigh(hamiltonian(orders, k[part]))
        energies_kn[part] = energies[:, :bands]
        coefficients_kng[part] = vectors[:, :, :bands].mT
    # LAPACK's phases are arbitrary. Fixing them lets a checkpoint move between machines.
    anchor = coefficients_kng @ np.exp(0.7j * orders + 0.3j * orders**2)
    return orders, energies_kn, coefficients_kng * np.exp(-1j * np.angle(anchor))[..., None]


def _interaction(model: Model1D, lattice: Lattice, qpoints: np.ndarray, max_order: int) -> Interaction:
    """Return V and W as the mesh's quadrature gives them, with r - r' taken to the nearest image in the supercell."""
    size = model.kpoints * model.mesh
    spacing = model.length / model.mesh
    distance = spacing * np.minimum(np.arange(size), size - np.arange(size))
    damped = spacing * rfft(model.damped(distance)).real
    bare = spacing * rfft(model.bare(distance).reshape(model.kpoints, -1).sum(axis=0)).real
    orders = np.arange(-max_order, max_order + 1)
    inner = np.arange(-max_order - 2, max_order + 3)
    vectors = np.outer(orders, (1, 0, 0))
    a_r, b_r = model.modulations(_points(model))
    left = _multiplication(a_r, orders, inner)
    right = _multiplication(b_r, inner, orders)

    def screened(index: int) -> np.ndarray:
        frequency = (index + model.kpoints * inner) % size
        # `Interaction` keeps the Hermitian part, which is the symmetrised W.
        return (left * damped[np.minimum(frequency, size - frequency)]) @ right

    def read(index: int) -> tuple[np.ndarray, np.ndarray]:
        w_gg = screened(index)
        if index == 0:
            w_gg[max_order, max_order] = 0  # the head, finite here, goes on the diagonal; the wings stay
        return vectors, w_gg

    return Interaction(
        coulomb=Coulomb(lattice),
        grid=KGrid((model.kpoints, 1, 1)),
        exchange_vectors=vectors,
        exchange_g=bare[np.abs(orders)] * (orders != 0),
        qpoints=qpoints,
        stored_vectors=vectors,
        width=len(vectors),
        read=read,
        symmetry=Symmetry(),
        head=float(screened(0)[max_order, max_order].real),
        limit=Limit(None, "the 1D model's W is finite there"),
    )


def _points(model: Model1D) -> np.ndarray:
    return model.length * np.arange(model.mesh) / model.mesh


def _multiplication(values_r: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the matrix of the multiplication by a periodic function, between plane waves of the given orders."""
    return (np.fft.fft(values_r) / len(values_r))[(rows[:, None] - columns) % len(values_r)]
