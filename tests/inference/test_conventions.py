"""The physical convention, from the residual's likelihood to the report."""

import json
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from legwork import psd

from gbflow.cli import main
from gbflow.inference import Likelihood, Observation, PopulationBlock, Whittle, observe
from gbflow.inference.global_fit.fit_catalogue import gather
from gbflow.reports.galaxy_figures import karnesis, robson
from gbflow.simulator import InputError, Problem

FREQUENCY = np.arange(501, 600) / 5e5
BAND = {"f_min": 1e-3, "f_max": 1.2e-3}


def test_the_same_binaries_add_the_same_covariance_in_either_convention():
    problems = [Problem(grid=BAND, convention=name) for name in ("paper", "physical")]
    paper, physical = (
        Whittle(FREQUENCY, 5e5, problem).covariance(1e-41 * problem.psd_per_strain_squared)
        for problem in problems
    )
    np.testing.assert_allclose(physical, paper, rtol=1e-12)
    assert physical[0, 0, 0].real > 1.5 * Whittle(FREQUENCY, 5e5, problems[0]).covariance(0)[0, 0, 0].real


def test_a_block_s_catalogue_counts_its_sky_only_in_the_physical_convention():
    columns = {"amplitude": [1e-22] * 2, "frequency": [1.05e-3, 1.1e-3], "ecliptic_latitude [deg]": [0, 90]}
    paper, physical = (
        gather(columns, None, Problem(grid=BAND, convention=name))["amplitude"]
        for name in ("paper", "physical")
    )
    np.testing.assert_allclose((physical / paper) ** 2, [1.08, 0.80], atol=0.006)


def test_mixed_conventions_are_refused_by_name(sparse_emulator, observation, emulator, tmp_path):
    def physical(problem):
        return Problem.from_dict(problem.to_dict() | {"convention": "physical"})

    with pytest.raises(InputError, match=r"convention: physical against paper"):
        PopulationBlock(sparse_emulator, Whittle(FREQUENCY, 5e5, physical(sparse_emulator.problem)))
    with pytest.raises(InputError, match="convention"):
        Likelihood(observe(problem=physical(emulator.problem)), emulator=emulator)
    replace(observation, problem=physical(observation.problem)).write(tmp_path)
    with pytest.raises(InputError, match="made in the physical convention"):
        Observation.read(tmp_path / "spectrum.csv", tmp_path / "resolved.csv", observation.problem)


@pytest.mark.parametrize("years", [0.5, 1.0, 2.0, 4.0])
def test_robson_s_fit_is_legwork_s(years):
    frequency = np.geomspace(3e-4, 4e-3, 20)
    theirs = psd.get_confusion_noise(frequency * units.Hz, "robson19", years * units.yr).value
    np.testing.assert_allclose(robson(frequency, years), theirs, rtol=1e-6)


def test_karnesis_s_fit_adds_to_tdi_x_what_the_global_fits_add():
    problem = Problem(grid={"f_min": 3e-4, "f_max": 4e-4, "bin_width": 1e-4}, convention="physical")
    f = problem.grid.centres
    published = 1.15e-44 / 2 * f ** (-7 / 3) * np.exp(-((f / 1.548e-3) ** 1.56))
    published *= 1 + np.tanh((1.937e-3 - f) / 6.7e-4)
    whittle = Whittle(f, 1e6, problem, channels="XYZ")
    added = whittle.covariance(karnesis(f, 4) * problem.detector.response(f)) - whittle.covariance(0)
    x = problem.detector.arm_phase(f)
    np.testing.assert_allclose(added[:, 0, 0].real, 4 * x**2 * np.sin(x) ** 2 * published, rtol=2e-3)


@pytest.mark.slow
def test_the_readme_s_first_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(shlex.split("observe --problem.population=milky_way --out mock")) == 0
    data = "--spectrum mock/spectrum.csv --resolved mock/resolved.csv --truth mock/truth.json"
    short = "--sampler.temperatures=1 --sampler.warmup_steps=50 --sampler.max_steps=50"
    assert main(shlex.split(f"infer {data} --emulator milky_way --out run {short}")) == 0
    assert "The resolved term is 'conditional'" in capsys.readouterr().out
    summary = json.loads(Path("run/summary.json").read_text())
    for name, row in summary["parameters"].items():
        assert abs(row["mean"] - summary["truth"][name]) < 4.5 * row["std"], name
    assert summary["expansion_error"] < 0.15 and len(summary["emulator_check"]["shifts"]) == 8
    assert "physical" in Path("run/report.html").read_text(encoding="utf-8")
    assert Path("run/positions.png").exists() and Path("run/foreground.png").exists()
