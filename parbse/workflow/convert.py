"""`parbse convert`: any source to a compact problem file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from parbse.errors import InputError
from parbse.input.settings import Settings
from parbse.output.storage import creating
from parbse.parallel.files import atomically
from parbse.screening.interaction import Interaction
from parbse.sources.hdf5.reader import FORMAT, VERSION
from parbse.sources.hdf5.writer import write_problem
from parbse.sources.opening import data_files, open_problem
from parbse.states.window import choose_windows
from parbse.workflow.stages.ground_state import with_defaults


def convert_problem(keys: Mapping[str, Any], target: Path) -> None:
    problem = open_problem(keys)
    settings = Settings.from_keys(with_defaults(keys, problem))
    if isinstance(problem.screening, Interaction):
        raise InputError("the 1D model has no files to convert. Run it as it is.")
    if not target.parent.is_dir() or target.is_dir():
        raise InputError(f"cannot write {target}. Give a file name in a folder that exists.")
    if target.exists() and any(target.samefile(path) for path in data_files(settings, problem)):
        raise InputError(f"{target} is one of the source's own files. Choose another name.")
    problem.check_files()
    windows, version = (
        choose_windows(problem, settings.bands.valence, settings.bands.conduction),
        VERSION if problem.states.filling == 1 else 1,
    )
    with atomically(target) as (draft,), creating(draft, FORMAT, version) as file:
        write_problem(file, problem, windows, settings)
