"""From the keys of [source] to the reader of that kind."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from parbse.input.settings import SOURCE_KEYS, Settings
from parbse.sources.abinit.wavefunctions import read_abinit
from parbse.sources.exciting import exciting_files, read_exciting
from parbse.sources.hdf5.reader import read_problem
from parbse.sources.model1d import VALENCE, Model1D, model_problem
from parbse.sources.problem import Problem
from parbse.units import HARTREE


def open_problem(keys: Mapping[str, Any]) -> Problem:
    settings = Settings.from_keys(keys)
    source = settings.source
    if source.wavefunctions is not None:
        return read_abinit(source.wavefunctions, source.screening, source.velocities, source.buffer_bands)
    if source.directory is not None:
        return read_exciting(source.directory)
    if source.file is not None:
        return read_problem(source.file)
    given = {name: value for name in SOURCE_KEYS["model1d"][1:] if (value := asdict(source)[name]) is not None}
    given |= {name: given[name] / HARTREE for name in ("cosine", "sine") if name in given}
    return model_problem(Model1D(**given), VALENCE + keys.get("bands.conduction", 0))


def data_files(settings: Settings) -> list[Path]:
    source = settings.source
    named = [source.wavefunctions, source.screening, *source.velocities, source.file, settings.bands.energies]
    return [path for path in named if path] + (exciting_files(source.directory) if source.directory else [])
