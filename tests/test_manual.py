"""The manual's commands run, and the manual and the code agree."""

import ast
import re
import subprocess
import sys

import pytest
from helpers import ENVIRONMENT
from support.harness import ROOT

from parbse import cli
from parbse.input.reader import read_input
from parbse.input.settings import CONVERTERS
from parbse.output import plots

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = (
    "parallel input crystal kpoints states coulomb dft response screening quasiparticles sources structure system isdf "
    "hamiltonian solvers accuracy output observables workflow api cli"
)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "(?:bash|python)")], ids=lambda page: page.name
)
def test_commands_run(page, data, tmp_path):
    """`bash` and `python` blocks run in order. `sh` blocks need other software or hours, and are only checked."""
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    for name in ("SCR.nc", "1_EVK.nc", "2_EVK.nc", "3_EVK.nc", "plain_WFK.nc"):
        (tmp_path / name.removeprefix("plain_")).symlink_to(data / "runs" / name)
    (tmp_path / "silicon.toml").write_text(blocks(ROOT / "docs" / "input.md", "toml")[0] + "[isdf]\ntolerance = 0.1\n")
    for language, text in blocks(page, "(bash|python)"):
        line = ["bash", "-ec", text] if language == "bash" else [sys.executable, "-c", text]
        finished = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, env=ENVIRONMENT)
        assert finished.returncode == 0, f"{text}\n{finished.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_inputs_scripts_and_links_exist(page, tmp_path):
    for text in blocks(page, "toml"):
        (tmp_path / "input.toml").write_text(text if "[source]" in text else f'[source]\nkind = "model1d"\n{text}')
        assert read_input(tmp_path / "input.toml")
    for text in blocks(page, "sh"):
        assert subprocess.run(["bash", "-n", "-c", text]).returncode == 0
    for path in re.findall(r"\b(?:scripts|slurm|examples)/[\w./-]*\w", page.read_text()):
        assert (ROOT / path).exists() or "/work" in path, path
    for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
        assert (page.parent / link).exists(), link


@pytest.mark.parametrize("script", sorted(path.name for path in (ROOT / "scripts").glob("*.py")))
def test_scripts_take_the_manuals_arguments(script, monkeypatch):
    class Parsed(Exception):
        pass

    def parse(parser):
        assert not parser.parse_known_args()[1]
        raise Parsed

    monkeypatch.setattr("argparse.ArgumentParser.parse_args", parse)
    uses = re.findall(rf"python scripts/{script}([^`#\n]*)", "".join(page.read_text() for page in PAGES))
    assert uses
    for arguments in uses:
        monkeypatch.setattr(sys, "argv", [script, *arguments.split()])
        with pytest.raises(Parsed):
            __import__(script.removesuffix(".py")).main()


@pytest.mark.parametrize(
    "path", sorted((ROOT / "examples").rglob("*.toml")), ids=lambda path: str(path.relative_to(ROOT))
)
def test_examples_are_valid(path):
    assert "source.kind" in read_input(path)


def test_every_key_is_documented():
    sections = re.split(r"^## `\[(\w+)\]`", (ROOT / "docs" / "input.md").read_text(), flags=re.MULTILINE)
    documented = {
        f"{table}.{key}"
        for table, text in zip(sections[1::2], sections[2::2], strict=True)
        for cell in re.findall(r"^\| (`.*?) \|", text.partition("\n## ")[0], re.MULTILINE)
        for key in re.findall(r"`(\w+)`", cell)
    }
    assert documented == set(CONVERTERS)
    assert set(cli.QUANTITIES) == set(plots.QUANTITIES)


def imported_names(path):
    """Yield the parts of each dotted name that a file imports."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((prefix + each.name).split(".") for each in node.names)


def test_each_folder_imports_only_from_those_before_it():
    layers = LAYERS.split()
    for path in (ROOT / "parbse").glob("*/**/*.py"):
        own = path.relative_to(ROOT).parts[1]
        modules = list(imported_names(path))
        used = {layer for module in modules if module[0] == "parbse" for layer in module[1:2]} & set(layers)
        assert all(layers.index(layer) <= layers.index(own) for layer in used), path
        assert all(module[0] != "mpi4py" for module in modules) or own == "parallel", path
