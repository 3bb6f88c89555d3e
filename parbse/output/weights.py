"""An exciton's weight over the Brillouin zone, by band, and for each helicity of light."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from parbse.crystal.lattice import Lattice
from parbse.errors import InputError
from parbse.output.result import Result
from parbse.units import BOHR

DARK = 1e-8  # eV of strength


class Level(NamedTuple):
    """The amplitudes and dipoles of the excitons of one degenerate level."""

    x: np.ndarray
    dipole: np.ndarray | None


def weights_figure(result: Result, x_skvc: np.ndarray, title: str) -> Figure:
    """Draw the mean weight of some excitons over the zone and by pair of bands."""
    weight_kvc = np.mean(np.abs(x_skvc) ** 2, axis=0)
    weight_kvc = 100 * weight_kvc / weight_kvc.sum()
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    figure.suptitle(title)
    zone, bands = figure.subplots(1, 2, width_ratios=(1.25, 1))
    _draw_zone(figure, zone, result, weight_kvc.sum(axis=(1, 2)))
    arrows = [""] * len(result.bands) if result.spins is None else np.where(result.spins > 0, "↑", "↓")
    _draw_bands(
        bands, [f"{number}{arrow}" for number, arrow in zip(result.bands, arrows, strict=True)], weight_kvc.sum(axis=0)
    )
    return figure


def excited(level: Level, polarisation: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the level's strength for the field Re(e exp(-iωt)), and the excited state's weight at each k."""
    assert level.dipole is not None
    amplitude_s = level.dipole @ polarisation
    weight_k = np.sum(np.abs(np.tensordot(amplitude_s, level.x, 1)) ** 2, axis=(1, 2))
    return float(np.sum(np.abs(amplitude_s) ** 2)), weight_k / max(weight_k.sum(), DARK)


def valleys_figure(result: Result, level: Level, title: str) -> Figure:
    """Draw where in the zone each circular polarisation excites the level.

    The light runs along the axis from which the zone is seen. σ+ carries the angular momentum +ħ about it.
    """
    depth = _view(result)[1]
    first, second = np.roll(np.eye(3), -depth, axis=0)[1:]
    helicities = {
        name: excited(level, (first + sign * 1j * second) / np.sqrt(2)) for name, sign in (("σ+", 1), ("σ−", -1))
    }
    if max(strength for strength, _ in helicities.values()) < DARK:
        raise InputError(f"light along {'xyz'[depth]} does not excite {title}. Choose a bright one with --exciton.")
    figure = Figure(figsize=(10.5, 4.4), layout="constrained")
    figure.suptitle(f"{title}, with circular light along {'xyz'[depth]}")
    for axes, (name, (strength, weight_k)) in zip(figure.subplots(1, 2), helicities.items(), strict=True):
        _draw_zone(figure, axes, result, 100 * weight_k)
        axes.set_title(f"{name}: strength {strength:.3g} eV")
    return figure


def _view(result: Result) -> tuple[np.ndarray, int]:
    """Return the k-points in the first zone, and the axis along which it is seen: z, or the normal of a sheet."""
    lattice = Lattice(result.lattice)
    k_kx = lattice.shortest(result.kpoints) @ lattice.reciprocal / BOHR
    return k_kx, next((axis for axis in (2, 1, 0) if np.ptp(k_kx[:, axis]) < 1e-9), 2)


def _draw_zone(figure: Figure, axes: Axes, result: Result, weight_k: np.ndarray) -> None:
    """Draw the weights over the zone, summed along the line of sight."""
    k_kx, depth = _view(result)
    if sum(length > 1 for length in result.summary["grid"]) == 1:
        along_k = k_kx[:, np.argmax(np.ptp(k_kx, axis=0))]
        axes.plot(np.sort(along_k), weight_k[np.argsort(along_k)], ".-")
        axes.set(xlabel="k (1/Å)", ylabel="weight (%)")
        return
    points, position_k = np.unique(np.delete(k_kx, depth, axis=1).round(6) + 0.0, axis=0, return_inverse=True)
    weight = np.bincount(position_k.ravel(), weight_k)
    order = np.argsort(weight)
    area = min(36_000 / len(points), 400)
    # The dots' outline closes the gaps between small dots, which would shimmer.
    dots = axes.scatter(points[order, 0], points[order, 1], area, weight[order], cmap="magma_r", linewidths=0.6, vmin=0)
    figure.colorbar(dots, label="weight (%)")
    across, up = (f"k{axis} (1/Å)" for axis in "xyz".replace("xyz"[depth], ""))
    axes.set(aspect="equal", xlabel=across, ylabel=up, facecolor="0.88")


def _draw_bands(axes: Axes, numbers: list[str], weight_vc: np.ndarray) -> None:
    """Draw the weight of each pair of a valence and a conduction band."""
    valence = numbers[: len(weight_vc)]
    conduction = numbers[len(weight_vc) :]
    axes.imshow(weight_vc, cmap="Blues", origin="lower", vmin=0)
    for (v, c), weight in np.ndenumerate(weight_vc):
        if weight >= 0.05:
            colour = "white" if weight > 0.6 * weight_vc.max() else "black"
            axes.text(c, v, f"{weight:.1f}", ha="center", va="center", fontsize="small", color=colour)
    axes.set_xticks(range(len(conduction)), conduction)
    axes.set_yticks(range(len(valence)), valence)
    axes.set(xlabel="conduction band", ylabel="valence band", title="weight by band (%)")
