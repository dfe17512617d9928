import ast
import graphlib
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

from gbflow.simulator import InputError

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


def sections(docstring):
    """By title, the names of the entries in each section of a Google-style docstring."""
    found = {}
    for line in docstring.splitlines():
        if title := re.fullmatch(r"(Args|Attributes|Returns):", line):
            entries = found[title[1]] = []
        elif line[:1].strip():
            entries = []
        elif entry := re.match(r" {4}\**(\w+): \S", line):
            entries.append(entry[1])
    return found


def undocumented(public):
    """What the docstring of a function, class or property leaves out."""
    if not (docstring := inspect.getdoc(public)):
        return ["a docstring"]
    if not callable(public) or public is InputError:
        return []
    signature = inspect.signature(public)
    found = sections(docstring)
    arguments = [name for name in signature.parameters if name != "self" and not name.startswith("_")]
    described = found.get("Args", []) + (found.get("Attributes", []) if inspect.isclass(public) else [])
    lacking = [name for name in arguments if name not in described]
    lacking += [f"no argument {name}" for name in found.get("Args", []) if name not in signature.parameters]
    has_result = not inspect.isclass(public) and signature.return_annotation is not None
    return lacking + ["Returns"] * (has_result and "Returns" not in found)


def test_the_docstring_check_parses_and_does_not_match_words():
    def example(out: str, seed: int) -> int:
        """Work without a seed. Returns one.

        Args:
            seed: The seed, and out of reach.
            count: No longer an argument.
        """

    assert undocumented(example) == ["out", "no argument count", "Returns"]


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_every_public_name_documents_its_arguments_and_its_result(folder):
    module = importlib.import_module(f"gbflow.{folder}")
    everything = {name: getattr(module, name) for name in module.__all__}
    for name, public in list(everything.items()):
        for member, value in vars(public).items() if inspect.isclass(public) else ():
            if not member.startswith("_") and hasattr(value, "__get__"):
                everything[f"{name}.{member}"] = getattr(public, member)
    assert not {name: lacking for name, public in everything.items() if (lacking := undocumented(public))}


def test_no_test_imports_a_benchmark():
    for path in (ROOT / "tests").rglob("*.py"):
        assert all(name[0] != "benchmarks" for name in imported_names(path)), path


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
