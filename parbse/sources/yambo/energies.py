"""Yambo's quasiparticle energies, in ndb.QP.

Their zero is the top of the valence bands, and only their real parts are used.
"""

from pathlib import Path

import numpy as np

from parbse.errors import InputError
from parbse.quasiparticles.table import EnergyTable
from parbse.sources.yambo.save import Database, Save, check_same_run, save_beside
from parbse.states.crystal import Crystal

ROLE = "bands.energies"


def read_yambo_energies(path: Path, crystal: Crystal) -> EnergyTable:
    """Return the table of quasiparticle energies, and refuse one that is from another ground state."""
    file = Database(path, ROLE)
    if "QP_table" not in file:
        raise InputError(f"{ROLE}: {path.name} is neither a table in text nor Yambo's ndb.QP. Check the path.")
    file.check_spin(crystal)
    if save_beside(path.parent).exists():
        Save(file, path.parent, crystal)  # refuses a database of another crystal or run
    points = file.read("QP_kpts").T.astype(float) / file.read("HEAD_D_LATT") @ crystal.lattice.vectors.T
    bands, partners, places, *spins = np.rint(file.read("QP_table")).astype(int)
    if "QP_E" in file:
        energies = file.read("QP_E")[:, 0]
        kohn_sham = file.read("QP_Eo")
    else:  # up to Yambo 4.1
        energies, kohn_sham = file.read("QP_E_Eo_Z", 0).T[:2]
    if not (np.all(np.abs([energies, kohn_sham]) < 1e6) and 1 <= places.min() <= places.max() <= len(points)):
        raise InputError(f"{ROLE}: {path.name} holds NaNs or unwritten values. Compute or copy it again.")
    rows = bands == partners
    values = energies[rows].astype(float), kohn_sham[rows].astype(float)
    channels = 3 - 2 * spins[0][rows] if crystal.states.channel and spins else None
    table = EnergyTable(path.name, points[places[rows] - 1], bands[rows], *values, channels)
    for channel in crystal.channels:
        own = table.of(channel.states)
        alone = not save_beside(path.parent).exists()
        assert own.kohn_sham is not None
        check_same_run(channel, path.name, own.kpoints, own.bands, own.kohn_sham, must_meet=alone)
    return table
