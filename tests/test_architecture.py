import ast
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
ORDER = {
    "simulator": [
        "runtime",
        "files",
        "physics",
        "selection",
        "signals",
        "populations",
        "samplers",
        "catalogues",
        "sets",
    ],
    "inference": ["data", "terms", "diagnostics", "mcmc", "global_fit", "results"],
}
AT_THE_TOP = {"simulator": {"problem", "registry"}, "inference": {"likelihood"}}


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


@pytest.mark.parametrize("package", ORDER)
def test_inner_folders_import_only_earlier_ones(package):
    order = ORDER[package]
    assert {path.parent.name for path in (ROOT / package).glob("*/__init__.py")} == set(order)
    for place, folder in enumerate(order):
        for path in (ROOT / package / folder).rglob("*.py"):
            for name in imported_names(path):
                if name[:2] == ["gbflow", package]:
                    assert name[2] in {*order[: place + 1], *AT_THE_TOP[package]}, (path, name)


def test_only_the_registry_imports_the_toy():
    for folder in MAY_IMPORT:
        for path in (ROOT / folder).rglob("*.py"):
            if "toy" not in path.relative_to(ROOT).parts and path.name != "registry.py":
                assert not any("toy" in name for name in imported_names(path)), path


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
        ("import gbflow.simulator, gbflow.reports.cards, gbflow.reports.description", {"torch"}),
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
