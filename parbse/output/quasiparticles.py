"""The result of a GW calculation, and its files."""

import json
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from parbse.quasiparticles.convergence import CAUSES
from parbse.quasiparticles.energies import MARKS, Energies
from parbse.units import HARTREE
from parbse.version import __version__

VERSION = 1
TABLE = "quasiparticles.csv"
SUMMARY = "gw.json"


@dataclass(frozen=True, eq=False)
class GwResult:
    """The energies on the finest grid, and the content of gw.json."""

    energies: Energies
    summary: dict[str, Any]

    @property
    def summary_text(self) -> str:
        """Return the content of gw.json."""
        return json.dumps({"format_version": VERSION, "parbse_version": __version__, **self.summary}, indent=2) + "\n"

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """Return a row for each state, in a form that bands.energies reads."""
        energies = self.energies
        s, k, n = np.indices(energies.kohn_sham.shape).reshape(3, -1)
        terms = {
            "energy_eV": energies.quasiparticle,
            "kohn_sham_eV": energies.kohn_sham,
            "sigma_x_eV": energies.exchange,
            "sigma_c_eV": energies.correlation,
            "vxc_eV": energies.xc,
        }
        return {
            **dict(zip(("k1", "k2", "k3"), energies.kpoints[k].round(10).T + 0.0, strict=True)),
            "band": energies.bands[n],
            **({"spin": np.where(energies.channel_s[s] > 0, "up", "down")} if energies.channel_s.any() else {}),
            **{name: (HARTREE * values_skn.ravel()).round(6) for name, values_skn in terms.items()},
            "z": energies.z.ravel().round(6),
            "mark": np.array(MARKS)[energies.marks.ravel()],
        }

    def text(self) -> str:
        """Return the lines that give the gaps and their errors."""
        summary = self.summary
        error = "" if summary["error_eV"] is None else f" +- {summary['error_eV']:.3f}"
        gap = f"G0W0: the gap is {summary['gap_eV']:.3f}{error} eV"
        if summary["direct_gap_eV"] > summary["gap_eV"] + 5e-4:
            gap += f", and the smallest direct one is {summary['direct_gap_eV']:.3f} eV"
        parts = [
            f"{CAUSES[cause]} " + ("not known, as the input holds that" if value is None else f"{1000 * value:.0f} meV")
            for cause, value in summary["errors_eV"].items()
        ]
        lines = [f"{gap}; the DFT run's is {summary['kohn_sham_gap_eV']:.3f} eV", f"  errors: {'; '.join(parts)}"]
        if marked := summary["marked_states"]:
            lines.append(
                f"  {marked} of {self.energies.marks.size} states are marked in {TABLE}, and have a substitute"
            )
        return "\n".join(lines)


def total_error(errors: dict[str, float | None]) -> float | None:
    """Return the root of the sum of the squares, or None if an error is not known."""
    known = [value for value in errors.values() if value is not None]
    return math.hypot(*known) if len(known) == len(errors) else None
