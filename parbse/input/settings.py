"""Every key of the input file, with its type and default. Energies are in eV here, lengths in bohr."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from parbse import limits
from parbse.input import values as v
from parbse.units import BOHR, HARTREE

DEFAULT_CUTOFF = 100.0
DEFAULT_BAND_TOLERANCE = 0.002
DEFAULT_GW_TOLERANCE = 0.05
DEFAULT_FREQUENCY = "full"
DEFAULT_TEMPERATURE = 300.0  # K
# A table that turns something on gets these keys even if it is empty. Without the table, all its keys are unset.
SWITCHES: dict[str, dict[str, Any]] = {
    "gw": {"frequency": DEFAULT_FREQUENCY},
    "environment": {"below": (1.0, 1.0), "above": (1.0, 1.0), "distance": 1.7 / BOHR},
    "phonons": {"temperature": 0.0},
}
GAP_KEYS = ("bands.scissor", "bands.gap", "bands.direct_gap")  # three ways to say the same


def radius_of(cutoff: float) -> float:
    """Return G_max in 1/bohr, for a cutoff ½G² in eV."""
    return math.sqrt(2 * cutoff / HARTREE)


def key(convert: v.Converter, default: Any = None) -> Any:
    """Return the dataclass field of an input key, which carries its converter."""
    return field(default=default, metadata={"convert": convert})


@dataclass(frozen=True)
class Source:
    kind: str = key(v.choice("abinit", "qe", "exciting", "hdf5", "model1d"))
    wavefunctions: Path | None = key(v.path)
    screening: Path | None = key(v.path)
    velocities: tuple[Path, ...] = key(v.paths, ())
    buffer_bands: int | None = key(v.at_least(v.integer, 0))
    directory: Path | None = key(v.path)
    file: Path | None = key(v.path)
    kpoints: int | None = key(v.between(v.integer, 1, limits.KPOINTS))
    mesh: int | None = key(v.between(v.integer, 16, limits.MODEL_MESH))
    length: float | None = key(v.between(v.length, 1e-3, 1e6))
    cosine: float | None = key(v.energy)
    sine: float | None = key(v.energy)
    softening: float | None = key(v.above(v.real, 0))


# For each kind of source: the key it needs, then the others it takes.
SOURCE_KEYS = {
    "abinit": ("wavefunctions", "screening", "velocities", "buffer_bands"),
    "qe": ("directory", "screening", "buffer_bands"),
    "exciting": ("directory",),
    "hdf5": ("file", "screening"),
    "model1d": ("kind", "kpoints", "mesh", "length", "cosine", "sine", "softening"),
}


@dataclass(frozen=True)
class Kpoints:
    grid: tuple[int, ...] | None = key(v.grid)
    shift: tuple[float, ...] | None = key(v.reduced_vector)
    patch: dict[str, Any] | None = key(v.patch)
    tolerance: float | None = key(v.at_least(v.energy, 1e-5))  # None by default, so that stored work matches

    @property
    def band_tolerance(self) -> float:
        """Return the tolerance of interpolated bands in Ha."""
        return (self.tolerance or DEFAULT_BAND_TOLERANCE) / HARTREE


@dataclass(frozen=True)
class Bands:
    valence: int | tuple[int, ...] = key(v.band_count)  # every source has a default for both counts
    conduction: int | tuple[int, ...] = key(v.band_count)
    scissor: float = key(v.energy, 0.0)
    valence_stretch: float = key(v.above(v.real, 0.5), 1.0)
    conduction_stretch: float = key(v.above(v.real, 0.5), 1.0)
    energies: Path | None = key(v.path)
    gap: float | None = key(v.above(v.energy, 0))
    direct_gap: float | None = key(v.above(v.energy, 0))


@dataclass(frozen=True)
class Gw:
    frequency: str | None = key(v.choice("full", "plasmon_pole"))
    tolerance: float | None = key(v.at_least(v.energy, 1e-3))
    grid: tuple[int, ...] | None = key(v.grid)
    bands: int | None = key(v.at_least(v.integer, 2))
    cutoff: float | None = key(v.above(v.energy, 0))
    head: float | None = key(v.at_least(v.energy, 0))

    @property
    def is_on(self) -> bool:
        return self.frequency is not None

    @property
    def gap_tolerance(self) -> float:
        return self.tolerance or DEFAULT_GW_TOLERANCE


@dataclass(frozen=True)
class Screening:
    model: str = key(v.choice("file", "rpa", "bulk", "keldysh"), "file")
    dielectric_constant: tuple[Any, ...] | None = key(v.dielectric_tensor)
    length: tuple[float, ...] | None = key(v.tensor(v.at_least(v.length, 0)))
    cutoff: float | None = key(v.above(v.energy, 0))  # if unset, a screening file keeps its own
    bands: int | None = key(v.at_least(v.integer, 2))
    grid: tuple[int, ...] | None = key(v.grid)
    method: str | None = key(v.choice("sum", "isdf"))  # the default is the quicker one
    tolerance: float | None = key(v.between(v.real, 1e-4, 0.1))
    kpoints: tuple[int, ...] | None = key(v.grid)

    @property
    def radius(self) -> float:
        return radius_of(self.cutoff or DEFAULT_CUTOFF)


@dataclass(frozen=True)
class Environment:
    below: tuple[float, ...] | None = key(v.medium)
    above: tuple[float, ...] | None = key(v.medium)
    distance: float | None = key(v.distance)

    @property
    def is_on(self) -> bool:
        return self.distance is not None

    @property
    def indices(self) -> list[float]:
        """Return the refractive indices below and above, for light along the normal."""
        return [math.sqrt(side[0]) if side else 1.0 for side in (self.below, self.above)]


@dataclass(frozen=True)
class Phonons:
    file: Path | None = key(v.path)
    static_dielectric_constant: tuple[Any, ...] | None = key(v.dielectric_tensor)
    frequency: float | None = key(v.between(v.frequency, 1e-4, 1e6))
    temperature: float | None = key(v.between(v.temperature, 0, 1e4))

    @property
    def is_on(self) -> bool:
        return self.temperature is not None


@dataclass(frozen=True)
class Kernel:
    interaction: str = key(v.choice("singlet", "triplet", "rpa", "independent"), "singlet")
    coupling: bool = key(v.boolean, False)
    head_shift: float | None = key(v.energy)
    truncation: str = key(v.choice("none", "slab", "wire", "box"), "none")
    exchange_cutoff: float | None = key(v.above(v.energy, 0))
    momentum: tuple[float, ...] | None = key(v.reduced_vector)
    long_range_exchange: bool | None = key(v.boolean)  # off in a run, and on in a dispersion

    @property
    def exchange(self) -> bool:
        return self.interaction in ("singlet", "rpa")

    @property
    def direct(self) -> bool:
        return self.interaction in ("singlet", "triplet")


@dataclass(frozen=True)
class Isdf:
    tolerance: float = key(v.above(v.energy, 0), 0.005)
    points: dict[str, int] | None = key(v.point_counts)
    method: str = key(v.choice("weighted", "cholesky", "qrcp", "cvt", "none"), "weighted")
    precision: str = key(v.choice("single", "double"), "single")
    symmetry: bool | None = key(v.boolean)  # on unless false; None keeps it out of the fingerprints of parbse 1.0
    seed: int = key(v.at_least(v.integer, 0), 0)


@dataclass(frozen=True)
class Spectrum:
    range: tuple[float, float] = key(v.energy_range)  # the default depends on the gap
    step: float = key(v.above(v.energy, 0), 0.02)
    broadening: float = key(v.between(v.energy, 1e-9, 1e9), 0.15)
    directions: tuple[str | tuple[float, ...], ...] = key(v.directions, ("x", "y", "z"))
    tensor: bool = key(v.boolean, False)
    lanczos_steps: int | None = key(v.between(v.integer, 1, limits.LANCZOS_STEPS))
    tolerance: float | None = key(v.above(v.real, 0))


@dataclass(frozen=True)
class Excitons:
    count: int = key(v.between(v.integer, 0, limits.EXCITONS), 10)
    residual: float = key(v.at_least(v.energy, 1e-5), 0.002)
    mass: float | None = key(v.between(v.real, 1e-3, 1e3))
    temperature: float | None = key(v.between(v.temperature, 1e-3, 1e4))


@dataclass(frozen=True)
class Checkpoint:
    interval: float = key(v.at_least(v.seconds, 0), 300.0)


@dataclass(frozen=True)
class Settings:
    source: Source
    kpoints: Kpoints
    bands: Bands
    gw: Gw
    screening: Screening
    environment: Environment
    phonons: Phonons
    kernel: Kernel
    isdf: Isdf
    spectrum: Spectrum
    excitons: Excitons
    checkpoint: Checkpoint

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any]) -> "Settings":
        """Return the settings for converted values under names such as "bands.scissor"."""
        tables: dict[str, dict[str, Any]] = {name: {} for name in TABLES}
        for name, value in keys.items():
            table, _, entry = name.partition(".")
            tables[table][entry] = value
        return cls(**{name: TABLES[name](**entries) for name, entries in tables.items()})

    @property
    def temperature(self) -> float:
        """Return the excitons' temperature in K, which by default is that of the phonons."""
        return self.excitons.temperature or self.phonons.temperature or DEFAULT_TEMPERATURE

    def as_input(self) -> dict[str, dict[str, Any]]:
        """Return tables that `read_input` turns into these settings again."""
        tables = {
            name: {
                entry: value
                for entry, value in asdict(getattr(self, name)).items()
                if value is not None and value != ()
            }
            for name in TABLES
        }
        tables = {name: table for name, table in tables.items() if name not in SWITCHES or getattr(self, name).is_on}
        if self.environment.is_on:
            tables["environment"]["distance"] = f"{BOHR * tables['environment']['distance']:.12g} Angstrom"
        if any(self.kernel.momentum or ()):
            del tables["spectrum"]["directions"], tables["spectrum"]["tensor"]
        if self.source.length is not None:
            tables["source"]["length"] = f"{self.source.length!r} bohr"
        if self.kpoints.patch is not None:
            tables["kpoints"]["patch"]["radius"] = f"{self.kpoints.patch['radius']!r} 1/bohr"
        if self.screening.length is not None:
            tables["screening"]["length"] = [
                f"{value!r} bohr".replace("inf bohr", "inf") for value in self.screening.length
            ]
        return tables


TABLES: dict[str, Any] = {table.name: table.type for table in fields(Settings)}
CONVERTERS: dict[str, v.Converter] = {
    f"{name}.{entry.name}": entry.metadata["convert"] for name, table in TABLES.items() for entry in fields(table)
}
