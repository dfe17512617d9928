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


@pytest.mark.slow
@pytest.mark.parametrize("is_full", [False, True])
def test_the_tutorial_runs(tmp_path, monkeypatch, is_full):
    """The short form's emulator need not pass, and its run need not converge."""
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    run_page("tutorial.md")
    Path("cosmic.yaml").write_text(re.search(r"```yaml\n(.*?)```", page, re.DOTALL)[1])
    shorter = {
        "simulate": "--points 100",
        "validate": "--points 2 --realisations 20",
        "infer": "--sampler.max_steps=25 --sampler.warmup_steps=25",
    }
    script = "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL)).replace("\\\n", "")
    for line in script.replace("gbflow ", "").splitlines():
        command = line.split()[0]
        status = main(shlex.split(line if is_full else f"{line} {shorter.get(command, '')}"))
        assert status == 0 or (status == 1 and command == "validate" and not is_full)
    assert all(Path("run", f"{name}.png").exists() for name in ("foreground", "corner"))
    summary = json.loads(Path("run/summary.json").read_text())
    if is_full:
        assert not summary["warnings"]
        for name, row in summary["parameters"].items():
            assert abs(row["mean"] - summary["truth"][name]) < 4 * row["std"]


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
