"""The projections <β(k)|B> as a polynomial in k, which costs far less than their sum over plane waves."""

from dataclasses import dataclass

import numpy as np

from parbse.crystal.lattice import as_shape, cells
from parbse.dft.basis import Basis
from parbse.parallel.communicator import Communicator
from parbse.parallel.partition import block

DEGREES = (4, 6, 8, 10)
POINTS_PER_TERM = 1.7
TESTS = 6  # points that are kept out of the fit, to measure its error
THICKNESS = 2e-3  # 1/bohr: given to a flat region, so that the slope across it is known too


@dataclass(frozen=True, eq=False)
class Projections:
    """A polynomial in k for <β_j(k)|B_m> over one region of the zone."""

    centre: np.ndarray  # Cartesian
    frame_xi: np.ndarray  # takes the region into the unit cube
    powers_ti: np.ndarray
    coefficients_tjm: np.ndarray
    error: float  # of energies, at points that the fit has not seen

    @classmethod
    def fitted(
        cls, basis: Basis, region_kx: np.ndarray, count: int, tolerance: float, comm: Communicator
    ) -> "Projections":
        """Return the polynomial of the lowest degree that gives `count` bands within the tolerance.

        Any leading subset of `region_kx` must be spread over the whole region.
        """
        reciprocal = basis.hamiltonian.projectors.lattice.reciprocal
        centre = (region_kx @ reciprocal).mean(axis=0)
        random = np.random.default_rng(0)
        offset_kx = region_kx @ reciprocal - centre
        axes_xi = np.linalg.eigh(offset_kx.T @ offset_kx)[1]
        extent_i = np.abs(offset_kx @ axes_xi).max(axis=0)
        flat_i = extent_i < THICKNESS
        frame_xi = axes_xi / np.maximum(extent_i, THICKNESS)
        points_kx = region_kx[:0]
        values_kjm = basis.projections(region_kx[0])[None][:0]
        for degree in DEGREES:
            powers_ti = cells(as_shape(np.where(flat_i, 2, degree + 1)))
            powers_ti = powers_ti[powers_ti.sum(axis=1) <= degree]
            new = np.arange(len(points_kx), int(POINTS_PER_TERM * len(powers_ti)) + TESTS)
            # Every point is moved a little, as a lattice of them would not determine all powers.
            moves_ki = random.uniform(-1, 1, (len(new), 3)) * np.where(flat_i, THICKNESS, 0.05 * extent_i)
            new_kx = region_kx[new % len(region_kx)] + moves_ki @ axes_xi.T @ np.linalg.inv(reciprocal)
            new_kjm = np.zeros((len(new), *values_kjm.shape[1:]), complex)
            for i in block(len(new), comm.size, comm.rank):
                new_kjm[i] = basis.projections(new_kx[i])
            points_kx = np.vstack([points_kx, new_kx])
            values_kjm = np.concatenate([values_kjm, comm.allreduce(new_kjm)])
            terms_kt = np.prod(((points_kx @ reciprocal - centre) @ frame_xi)[:, None] ** powers_ti, axis=2)
            coefficients_tjm = np.tensordot(np.linalg.pinv(terms_kt[:-TESTS]), values_kjm[:-TESTS], 1)
            tests = zip(
                points_kx[-TESTS:],
                values_kjm[-TESTS:],
                np.tensordot(terms_kt[-TESTS:], coefficients_tjm, 1),
                strict=True,
            )
            deviations = [basis.solve(k, exact, count)[0] - basis.solve(k, fit, count)[0] for k, exact, fit in tests]
            if (error := comm.bcast(float(np.abs(deviations).max()))) < tolerance:
                break
        return cls(centre, frame_xi, powers_ti, coefficients_tjm, error)

    def __call__(self, cartesian: np.ndarray) -> np.ndarray:
        """Return the projections at a Cartesian k, as [j, m]."""
        return self._combined(np.prod(self._scaled(cartesian) ** self.powers_ti, axis=1))

    def slopes(self, cartesian: np.ndarray) -> np.ndarray:
        """Return the derivatives of the projections with respect to k, as [x, j, m]."""
        lowered_iti = np.maximum(self.powers_ti - np.eye(3, dtype=int)[:, None], 0)
        return self._combined(
            self.frame_xi @ (self.powers_ti.T * np.prod(self._scaled(cartesian) ** lowered_iti, axis=2))
        )

    def _scaled(self, cartesian: np.ndarray) -> np.ndarray:
        return (cartesian - self.centre) @ self.frame_xi

    def _combined(self, terms: np.ndarray) -> np.ndarray:
        """Return the sum of the polynomial's coefficients times the values of its `terms`."""
        count, *shape = self.coefficients_tjm.shape
        parts_tp = self.coefficients_tjm.reshape(count, -1).view(float)
        return (terms @ parts_tp).view(complex).reshape(*terms.shape[:-1], *shape)
