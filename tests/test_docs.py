import doctest
import importlib
import inspect
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from gbflow.cli import main

ROOT = Path(__file__).parents[1]


def run_page(name):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / name).read_text(encoding="utf-8"), re.DOTALL)
    names = {}
    exec("\n".join(blocks), names)
    return names


@pytest.mark.slow
def test_the_python_page_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_page("python.md")
    assert names["batch"].n_resolved.shape == (5, 3, 94)
    assert names["split"].resolved.tolist() == [False, False, True]
    assert (tmp_path / "report.html").exists()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:`in1d`", "ignore:All points input")
def test_the_global_fit_page_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_page("global_fit.md")
    state, rows = names["state"], names["rows"]
    assert state.parameters["mass_mean"] == pytest.approx(0.6, abs=0.005)
    assert (
        abs(len(state.catalogue) - len(rows)) <= 40 and not np.isin(state.catalogue[:, 1], rows[:, 1]).all()
    )


def test_the_residuals_page_runs():
    assert run_page("residuals.md")["sky"].power.shape[0] == 394


def run_tutorial(name, extra_flags=None):
    """Follow a tutorial from top to bottom, and return the variables that its Python blocks define.

    A block whose first line names a file is saved as that file. `extra_flags` are added by command.
    """
    page = (ROOT / "docs/tutorials" / name).read_text(encoding="utf-8")
    names = {}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL):
        if file := re.match(r"# (\w+\.(?:py|yaml))\n", block):
            Path(file[1]).write_text(block, encoding="utf-8")
        elif language == "python":
            exec(block, names)
        elif language == "sh":
            for line in block.replace("\\\n", "").splitlines():
                program, command, *arguments = shlex.split(line)
                flags = shlex.split((extra_flags or {}).get(command, ""))
                assert program == "gbflow" and main([command, *arguments, *flags]) == 0, line
        else:
            assert language == "text", "only a program's output is not run"
    return names


def read_summary(run):
    return json.loads(Path(run, "summary.json").read_text(encoding="utf-8"))


def largest_offset(summary):
    """The largest distance of a posterior mean from the truth, in standard deviations."""
    rows = summary["parameters"].items()
    return max(abs(row["mean"] - summary["truth"][name]) / row["std"] for name, row in rows)


@pytest.mark.slow
def test_the_first_posterior_tutorial_recovers_the_milky_way(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_tutorial("first_posterior.md")
    summary = read_summary("run")
    assert not summary["warnings"] and largest_offset(summary) < 4


@pytest.mark.slow
def test_the_real_catalogue_tutorial_needs_its_cut(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_tutorial("real_catalogue.md")
    whole, cut = names["whole"], names["cut"]
    assert "--complete_above" in whole["misfits"][0] and largest_offset(whole) > 4
    assert not cut["warnings"] and largest_offset(cut) < 4


@pytest.mark.slow
def test_the_own_model_tutorial_recovers_both_models(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_tutorial("own_model.md")
    for run in ("peaks_run", "run"):
        summary = read_summary(run)
        assert not summary["warnings"] and largest_offset(summary) < 4
        assert all(Path(run, f"{name}.png").exists() for name in ("foreground", "corner"))


def test_links_lead_somewhere():
    for page in [
        ROOT / "README.md",
        *ROOT.glob("docs/*.md"),
        *ROOT.glob("data_cards/*.md"),
        *ROOT.glob("emulator/models/*.md"),
    ]:
        for target, anchor in re.findall(
            r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
        ):
            path = page.parent / target if target else page
            assert path.exists(), (page, target)
            if anchor:
                titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8").lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles], (
                    page,
                    anchor,
                )


@pytest.mark.parametrize("package", ["simulator", "emulator", "inference"])
def test_the_docstrings_examples_run(package):
    module, runner = importlib.import_module(f"gbflow.{package}"), doctest.DocTestRunner()
    for name in module.__all__:
        public = getattr(module, name)
        for example in doctest.DocTestFinder().find(
            public, name, globs=dict(vars(inspect.getmodule(public)))
        ):
            runner.run(example)
    assert runner.tries and not runner.failures
