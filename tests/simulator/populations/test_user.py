import json
import pickle
import re
import shlex
import shutil
from pathlib import Path
from typing import ClassVar

import numpy as np
import pytest
from astropy import units
from scipy import stats

from gbflow.cli import main
from gbflow.simulator import InputError, Problem, Simulator, TrainingSet, write_training_set
from gbflow.simulator.populations import user

ROOT = Path(__file__).parents[3]
GRID = {"f_min": 1e-3, "f_max": 2e-3, "bin_width": 2.5e-4}


class Simple:
    parameters: ClassVar = {"loudness": {"low": 1, "high": 3}, "n_binaries": 2000}

    def draw(self, params, n, rng):
        kept = rng.binomial(n, 0.5)
        return {
            "frequency": rng.uniform(1, 2, kept) * units.mHz,
            "amplitude": params["loudness"] * 1e-23 * rng.lognormal(0, 1, kept),
        }


@pytest.mark.slow
def test_the_tutorial_recovers_its_parameters(tmp_path, monkeypatch):
    for folder in ("configs", "examples"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/populations.md").read_text(encoding="utf-8")
    for line in "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL)).replace("\\\n", "").splitlines():
        monkeypatch.setattr(user, "_NAMED", {})  # as in a new process
        assert main(shlex.split(line)[1:]) == 0, line
    summary = json.loads(Path("out/galaxy_run/summary.json").read_text())
    assert summary["converged"] and summary["parameters"]["chirp_mass"]["std"] < 0.04
    for name, row in summary["parameters"].items():
        assert abs(row["mean"] - summary["truth"][name]) < 4 * row["std"]
    assert "--problem.population examples/galaxy.py:Galaxy" in Path("out/galaxy.md").read_text(
        encoding="utf-8"
    )


def test_a_stored_file_never_imports_its_population(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("own.py").write_text(
        (ROOT / "examples/galaxy.py").read_text(encoding="utf-8") + "open('ran', 'w').close()\n", "utf-8"
    )
    problem = Problem("own.py:Galaxy", grid=GRID)
    write_training_set("set.h5", problem, points=3)
    sent = pickle.dumps(problem)
    Path("ran").unlink()
    monkeypatch.setattr(user, "_NAMED", {})
    stored = TrainingSet.load("set.h5").problem
    assert stored == problem and main(["info", "set.h5"]) == 0
    with pytest.raises(InputError, match=r"if you trust it, name own\.py:Galaxy"):
        Simulator(stored).sample()
    for population in ("own.py:Galaxy", ["toy", "own.py:Galaxy"], {"catalogues": "own.py"}):
        with pytest.raises(InputError, match="population"):
            Problem.from_dict({"population": population})
    assert not Path("ran").exists()
    # A Dask worker gets the problem this way.
    np.testing.assert_array_equal(
        *(Simulator(p).sample(seed=0).foreground for p in (pickle.loads(sent), stored))
    )


def test_a_class_may_drop_binaries_use_units_and_join_a_mixture():
    problem = Problem(Simple, grid=GRID)
    streamed, plain = (
        Simulator(problem, method=m).sample(n=5, seed=0, resolved=True) for m in ("binaries", "reference")
    )
    np.testing.assert_array_equal(streamed.n_resolved, plain.n_resolved)
    np.testing.assert_array_equal(streamed.resolved[0]["amplitude"], plain.resolved[0]["amplitude"])
    assert problem.complete()["loudness"] == 2 and 0 < streamed.n_resolved.sum() < 5000

    mixed = Simulator(Problem({"components": {"a": "toy", "b": Simple}}, grid=GRID))
    alone = mixed.sample({"n_binaries": 1e-3}, 200, seed=0).by_population["b"].n_resolved.sum(axis=1)
    assert (
        stats.ks_2samp(alone, Simulator(problem).sample(n=200, seed=1).n_resolved.sum(axis=1)).pvalue > 1e-4
    )
    with pytest.raises(InputError, match="classes of one name"):
        Problem({"components": {"a": Simple, "b": Simple()}})
    with pytest.raises(InputError, match="needs method 'binaries'"):
        Simulator(problem, method="aggregate")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"parameters": None}, "parameters must map"),
        ({"parameters": {"a b": 1}}, "cannot name"),
        ({"parameters": {"x": {"fiducial": 1}}}, "prior of x takes exactly"),
        ({"draw": None}, "no method draw"),
        ({"draw": lambda self, params, n, rng: np.ones(n)}, "columns by name"),
        ({"draw": lambda self, params, n, rng: {"frequency": np.ones(n)}}, "returns no 'amplitude'"),
        (
            {"draw": lambda self, params, n, rng: {"frequency": np.ones(n), "strain": np.ones(3)}},
            "one length",
        ),
        (
            {"draw": lambda self, params, n, rng: {"frequency": np.full(n, np.nan), "strain": np.ones(n)}},
            "finite",
        ),
        (
            {"draw": lambda self, params, n, rng: {"frequency": -np.ones(n), "strain": np.ones(n)}},
            "must lie between",
        ),
    ],
)
def test_a_class_that_breaks_the_protocol_is_told_how(change, message):
    with pytest.raises(InputError, match=message):
        Simulator(Problem(type("Broken", (Simple,), change))).sample(seed=0)


@pytest.mark.parametrize(
    ("place", "message"),
    [("none.py:A", "does not exist"), ("json:A", "no class"), ("no_such:A", "cannot import")],
)
def test_a_class_that_is_not_there_is_named(place, message):
    with pytest.raises(InputError, match=message):
        Problem(place)


def test_the_parameters_order_is_part_of_the_problem():
    """An emulator takes its inputs by position."""
    reordered = type("Simple", (Simple,), {"parameters": dict(reversed(Simple.parameters.items()))})
    with pytest.raises(InputError, match=r"population\.parameters"):
        Problem(Simple).require_covers(Problem(reordered), "one", "the other")
