"""The least-squares fit of the pair densities at one q and ω, which grows with the points."""

import math

import numpy as np

ROUNDING = 2e-6  # of a's diagonal in single precision
SMALL_DIAGONAL = 1e-3  # of the largest; smaller entries have the errors of one this large


class GrowingFit:
    """Holds Y = L⁻¹b† with a = L L†, so that the fitted sum is Y†Y. More points only add rows to L and Y.

    a is nearly singular, and orbitals that are not quite symmetric put noise into it. So its diagonal is raised by the
    noise that its asymmetry shows. `coulomb_g` is v(q + G) times the factor that turns the sum into -χ₀.
    """

    def __init__(self, coulomb_g: np.ndarray) -> None:
        self._root_g = np.sqrt(coulomb_g).astype(np.float32)
        self._lower_mm = np.zeros((0, 0), np.complex64)
        self._y_mg = np.zeros((0, len(coulomb_g)), np.complex64)
        self._shift_m = np.zeros(0, np.float32)
        self.sum_gg = np.zeros((len(coulomb_g),) * 2, np.complex64)

    def extend(self, chunks: list[np.ndarray]) -> None:
        """Take in the columns of further points, as `Columns.add` gives them."""
        from scipy.linalg import LinAlgError, cholesky, solve_triangular

        old, size = self._y_mg.shape
        rows = len(chunks[-1])
        columns_gm = np.hstack([np.pad(chunk_gm, ((0, rows - len(chunk_gm)), (0, 0))) for chunk_gm in chunks])
        b_gm, cross_nm, new_mm = np.split(columns_gm, [size, size + old])
        noise = max(_asymmetry(chunk_gm[-chunk_gm.shape[1] :]) for chunk_gm in chunks)
        shift_m = (ROUNDING + noise * math.sqrt(rows - size)) * _diagonal(new_mm)
        if old:
            cross_nm = solve_triangular(self._lower_mm, cross_nm, lower=True, check_finite=False)
            new_mm = new_mm - cross_nm.conj().T @ cross_nm
            b_gm = b_gm - self._y_mg.conj().T @ cross_nm
        while True:
            try:
                lower_mm = cholesky(new_mm + np.diag(shift_m)).conj().T
                break
            except LinAlgError:  # the noise is larger than it seemed
                shift_m *= 4
        y_mg = solve_triangular(lower_mm, b_gm.conj().T, lower=True, check_finite=False)
        self._lower_mm = np.block([[self._lower_mm, np.zeros_like(cross_nm)], [cross_nm.conj().T, lower_mm]])
        self._y_mg = np.vstack([self._y_mg, y_mg])
        self._shift_m = np.append(self._shift_m, shift_m)
        self.sum_gg += y_mg.conj().T @ y_mg

    def changes(self, leading: int) -> tuple[float, float]:
        """Return the largest relative changes on the diagonal of ε⁻¹, to first order.

        One is made by the points after the `leading` ones, and the other by the shift of a's diagonal.
        """
        from scipy.linalg import solve_triangular

        root_g = self._root_g
        inverse_gg = np.linalg.inv(np.eye(len(root_g), dtype=np.float32) + root_g[:, None] * self.sum_gg * root_g)
        screened_mg = self._y_mg @ (root_g[:, None] * inverse_gg / np.sqrt(inverse_gg.diagonal().real))
        theta_mg = solve_triangular(self._lower_mm, screened_mg, "C", lower=True, check_finite=False)
        by_points = np.sum(np.abs(screened_mg[leading:]) ** 2, axis=0).max()
        return float(by_points), float((self._shift_m @ np.abs(theta_mg) ** 2).max())


def _diagonal(a_mm: np.ndarray) -> np.ndarray:
    return a_mm.diagonal().real + SMALL_DIAGONAL * a_mm.diagonal().real.max()


def _asymmetry(a_mm: np.ndarray) -> float:
    """Return how far a block of a is from Hermitian, as the root mean square of its entries at a unit diagonal."""
    root_m = np.sqrt(_diagonal(a_mm))
    return float(np.sqrt(np.mean(np.abs((a_mm - a_mm.conj().T) / np.outer(root_m, root_m)) ** 2)))
