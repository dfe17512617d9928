import ast
import graphlib
import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MAY_IMPORT = {
    "simulator": set(),
    "emulator": {"simulator"},
    "training": {"simulator", "emulator"},
    "inference": {"simulator", "emulator"},
    "reports": {"simulator", "emulator", "training", "inference"},
    "cli": {"simulator", "emulator", "training", "inference", "reports"},
}


def imported_names(path):
    package = ["gbflow", *path.relative_to(ROOT).parts[:-1]]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else []
            module = node.module.split(".") if node.module else []
            yield from ([*base, *module, alias.name] for alias in node.names)


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_a_folder_imports_only_what_lies_beneath_it(folder):
    files = list((ROOT / folder).rglob("*.py"))
    assert files
    for path in files:
        for name in imported_names(path):
            assert name[0] != "gbflow" or name[1] in MAY_IMPORT[folder] | {folder}, (path, name)
            assert name[0] != "eryn" or path.name == "eryn_bridge.py", path
            assert name[0] != "torch" or folder != "simulator", path


def test_no_module_imports_itself_by_way_of_others():
    """Imports inside functions, and those that only a type checker runs, count too."""
    paths = [path for folder in MAY_IMPORT for path in (ROOT / folder).rglob("*.py")]
    modules = {("gbflow", *path.relative_to(ROOT).with_suffix("").parts): path for path in paths}
    modules = {name[:-1] if name[-1] == "__init__" else name: path for name, path in modules.items()}
    graph = {
        module: {tuple(name if tuple(name) in modules else name[:-1]) for name in imported_names(path)}
        for module, path in modules.items()
    }
    assert ("gbflow", "simulator", "problem") in graph["gbflow", "simulator"]
    graphlib.TopologicalSorter(graph).prepare()


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_every_public_name_documents_its_arguments(folder):
    module = importlib.import_module(f"gbflow.{folder}")
    for name in module.__all__:
        public = getattr(module, name)
        arguments = [] if name == "InputError" else inspect.signature(public).parameters
        assert not [a for a in arguments if not a.startswith("_") and a not in inspect.getdoc(public)], name


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_public_names_exist(folder):
    module = importlib.import_module(f"gbflow.{folder}")
    assert all(getattr(module, name) for name in module.__all__)


@pytest.mark.parametrize(
    ("code", "heavy"),
    [
        ("import gbflow.simulator, gbflow.reports.cards", {"torch"}),
        (
            "from gbflow.cli.entry import COMMANDS, main\nmain(['--help'])\n"
            "for name in COMMANDS:\n try: main([name, '--help'])\n except SystemExit as e: assert not e.code",
            {"torch", "numba"},
        ),
    ],
)
def test_light_paths_load_no_heavy_library(code, heavy):
    check = f"{code}\nimport sys\nassert not {heavy} & set(sys.modules)"
    result = subprocess.run([sys.executable, "-c", check], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
