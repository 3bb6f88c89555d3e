import os
import subprocess
import sys

import h5py
import numpy as np
from scipy.spatial.transform import Rotation

import parbse
from parbse.hamiltonian.dense import dense_kernels
from parbse.input.reader import read_input
from parbse.parallel.communicator import Communicator
from parbse.units import HARTREE
from parbse.workflow.pipeline import prepare
from parbse.workflow.released import released_fingerprints
from parbse.workflow.stages.ground_state import ground_state_stage

# Taken before MPI adds its own variables, which would confuse the jobs that tests start.
ENVIRONMENT = os.environ | {"OMPI_MCA_rmaps_base_oversubscribe": "1"}
TURN = Rotation.from_rotvec([0.4, -0.9, 0.7]).as_matrix()
SAME = np.eye(3, dtype=int)
EXACT = {"isdf__method": "none", "excitons__residual": 1e-4, "spectrum__tolerance": 1e-5}


def keys(overrides):
    """table__key=value as "table.key"."""
    return {name.replace("__", "."): value for name, value in overrides.items()}


def solve(case, output=None, **overrides):
    return parbse.run(case, output, overrides=keys(overrides), quiet=True)


def exact(case, **overrides):
    """Solve with the dense matrix instead of a fit, and with tight tolerances."""
    return solve(case, **EXACT | overrides)


def summed(result):
    """Return the flops of the RPA, which are 0 if the screening was stored or is a model."""
    return sum(result.summary["flops"].get("screening", [0]))


def system_of(case, **overrides):
    return prepare(read_input(case, keys(overrides)), Communicator())[1]


def dense_matrices(case, **overrides):
    """A and B in eV."""
    system = system_of(case, **overrides)
    a, b = dense_kernels(system)
    return HARTREE * (a + np.diag(system.transitions() - system.head_shift)), HARTREE * b


def command_line(*arguments, ranks=1):
    return [*(["mpiexec", "-n", str(ranks)] if ranks > 1 else []), sys.executable, "-m", "parbse", *map(str, arguments)]


def command(*arguments, ranks=1, env=None, **options):
    line = command_line(*arguments, ranks=ranks)
    return subprocess.run(line, capture_output=True, text=True, timeout=900, env=ENVIRONMENT | (env or {}), **options)


def assert_one_message(finished, status, *phrases):
    assert finished.returncode == status, finished.stderr
    assert finished.stderr.count("parbse: error:") == 1
    assert "Traceback" not in finished.stderr
    for phrase in phrases:
        assert phrase in finished.stderr


def write_problem(path, **groups):
    with h5py.File(path, "w") as file:
        file.attrs.update(format="parbse-problem", format_version=1)
        for name, arrays in groups.items():
            file.create_group(name).update(arrays)
    return {"source": {"kind": "hdf5", "file": path}}


def converted(case, path, **overrides):
    """The same case, read from a problem file."""
    parbse.convert(case, path, overrides=keys(overrides))
    return case | {"source": {"kind": "hdf5", "file": path}}


def recast(path, cell=SAME, turn=SAME, origin=(0, 0, 0)):
    """Rewrite a problem file with the lattice vectors `cell` @ old, turned, and with the atoms moved by `origin`."""
    cell = np.array(cell)
    origin = np.array(origin)
    inverse = np.rint(np.linalg.inv(cell)).astype(int)
    with h5py.File(path, "a") as file:
        file["orbitals/coefficients"][:] *= np.exp(-2j * np.pi * file["orbitals/gvectors"][:] @ origin)[:, None]
        phase = np.exp(-2j * np.pi * file["screening/gvectors"][:] @ origin)
        file["screening/inverse_dielectric"][:] *= phase[:, :, None] * phase[:, None].conj()
        file["crystal/lattice"][:] = cell @ file["crystal/lattice"][:] @ turn.T
        file["crystal/positions"][:] = (file["crystal/positions"][:] + origin) @ inverse % 1
        for group in (file["crystal"], file["screening"]):
            rotations = group["rotations"][:]
            group["translations"][:] = (group["translations"][:] + origin - rotations @ origin) @ inverse
            group["rotations"][:] = inverse.T @ rotations @ cell.T
        for name in ("orbitals/kpoints", "orbitals/gvectors", "screening/qpoints", "screening/gvectors"):
            file[name][:] = file[name][:] @ cell.T
        file["screening/approach"][:] = file["screening/approach"][:] @ cell.T
        file["orbitals/grid"][:] = np.max((cell != 0) * file["orbitals/grid"][:], axis=1)
        del file["orbitals/polarisability"]


def random_vector(size, seed=0):
    return np.random.default_rng(seed).standard_normal(2 * size).view(complex)


FAULTS = {  # folder, WFK, SCR, valence and conduction bands, scissor
    "sheet": ("sheet", "WFK_6", "SCR", 1, 1, 2.5),
    "finer sheet": ("sheet", "WFK_12", "SCR", 1, 1, 2.5),
    "chain": ("chain", "WFK", "SCR_default", 1, 1, 3.5),
    "chain along": ("chain", "WFK", "SCR_along", 1, 1, 3.5),
    "cubic": ("strained", "WFK_cubic", "SCR_cubic", 3, 1, 0.8),
    "strained": ("strained", "WFK_strained", "SCR_strained", 3, 1, 0.8),
    "four shifts": ("coarse", "WFK", "SCR_four_shifts", 3, 3, 0.8),
    "upright": ("upright", "WFK", {"length": "6.4 Angstrom"}, 1, 1, 2.5),
    "scf": ("scf", "WFK", {"dielectric_constant": 12}, 3, 2, 0.8),
}


def fault(data, name):
    """Return the input for one of the ABINIT runs in tests/data/faults: valid files that are easily misread."""
    folder, orbitals, screening, *bands = FAULTS[name]
    source = {"kind": "abinit", "wavefunctions": data / "faults" / folder / f"{orbitals}.nc"}
    case = {"source": source, "bands": dict(zip(("valence", "conduction", "scissor"), bands, strict=True))}
    if isinstance(screening, dict):
        return case | {"screening": screening}
    source["screening"] = data / "faults" / folder / f"{screening}.nc"
    return case


def fault_input(large_data, name):
    return large_data / "faults" / "qe" / name / "input.toml"


def qe_case(data, name):
    return {
        "source": {"kind": "qe", "directory": data / "qe" / f"{name}.save"},
        "bands": {"valence": 4, "conduction": 4, "scissor": 0.8},
        "screening": {"cutoff": "2 Ha"},
        "spectrum": {"range": [0, 12], "broadening": 0.3},
    }


def spin_case(data, name):
    if name == "abinit spinors":
        source = {"kind": "abinit", "wavefunctions": data / "variants" / "spinor_WFK.nc", "buffer_bands": 2}
        bands = {"valence": 8, "conduction": 6, "scissor": 0.8}
        return {"source": source, "bands": bands, "screening": {"dielectric_constant": 12, "cutoff": "2 Ha"}}
    if name in ("antiferromagnet", "both_spins"):
        files = [data / "spin" / f"{name}_{kind}.nc" for kind in ("WFK", "SCR", "1_EVK", "2_EVK", "3_EVK")]
        source = {"kind": "abinit", "wavefunctions": files[0], "screening": files[1], "velocities": files[2:]}
        return {"source": source, "bands": {"valence": 1, "conduction": 1, "scissor": 6}}
    bands = (
        {"valence": [3, 1], "conduction": [2, 3], "scissor": 3} if name == "magnet" else {"valence": 6, "conduction": 2}
    )
    return {
        "source": {"kind": "qe", "directory": data / "spin" / f"{name}.save"},
        "bands": bands,
        "screening": {"cutoff": "1.5 Ha"},
        "spectrum": {"broadening": 0.3},
    }


def as_released(folder, case, revision, **overrides):
    """Make a folder's result look as if parbse 1.0 had stored it, at one of its revisions."""
    request = ground_state_stage(read_input(case, keys(overrides)), Communicator())
    with h5py.File(folder / "result.h5", "a") as file:
        del file.attrs["stages"]
        file.attrs["fingerprint"] = released_fingerprints(request)[0]
        if revision > 1:
            file.attrs["revision"] = revision
