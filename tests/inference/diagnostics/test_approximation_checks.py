"""The estimate of how far an emulator's error shifts a posterior, against the shifts themselves."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest

from gbflow.cli import main
from gbflow.emulator import Emulator
from gbflow.inference import Chain, Likelihood, SamplerSettings, observe
from gbflow.inference.diagnostics.approximation_checks import (
    _centred_draws,
    _shift_without_pull,
    check_emulator,
    shifted_parameters,
)
from gbflow.inference.mcmc.run import sample_in_memory
from gbflow.simulator import Problem, write_training_set
from gbflow.training import refinement, train

SHORT = SamplerSettings(temperatures=1, warmup_steps=75, target_ess=400)


def assert_the_estimate_is_the_shift(poor, good, galaxies):
    """Of the poor emulator's posterior from the good one's, in the former's σ."""
    rows = []
    for seed in range(galaxies):
        seen = observe(problem=poor.problem, seed=seed)
        chains, estimates = [], []
        for k, emulator in enumerate((poor, good)):
            likelihood = Likelihood(seen, emulator=emulator)
            chains.append(sample_in_memory(likelihood, SHORT, 2 * seed + k).flat)
            check = check_emulator(likelihood, chains[k], np.random.default_rng([seed, k]), False)
            estimates.append(np.array(list(check["shifts"].values())) * chains[k].std(axis=0))
        found = chains[0].mean(axis=0) - chains[1].mean(axis=0)
        rows.append([found, estimates[0] - estimates[1]] / chains[0].std(axis=0))
    found, estimated = np.moveaxis(rows, 1, 0)
    # The estimate is of the mean shift. Each galaxy's scatters about it, and four means have 400 samples.
    error = np.sqrt(((found - estimated).var(axis=0, ddof=1) + 4 / 400) / galaxies)
    print(
        "found, estimated, error", np.round([found.mean(axis=0), estimated.mean(axis=0), error], 2), sep="\n"
    )
    assert (np.abs(found.mean(axis=0)) > 5 * error).any()
    assert (np.abs((found - estimated).mean(axis=0)) < 5 * error).all()


@pytest.fixture(scope="module")
def biased(emulator_file, tmp_path_factory):
    emulator = Emulator.load(emulator_file)
    emulator._network.offset[:, 1] += 0.05
    path = tmp_path_factory.mktemp("biased") / "biased.h5"
    emulator.save(path)
    return path


@pytest.mark.slow
def test_the_estimate_is_the_shift_of_a_biased_emulator(biased, emulator):
    assert_the_estimate_is_the_shift(Emulator.load(biased), emulator, galaxies=5)


@pytest.mark.slow
def test_the_estimate_is_the_shift_of_an_undertrained_milky_way(tmp_path):
    write_training_set(tmp_path / "set.h5", Problem("milky_way"), points=1500, realisations=4)
    config = {"data": {"by_point": True, "batch_size": 8}, "trainer": {"max_epochs": 2}}
    poor = train(tmp_path / "set.h5", tmp_path / "poor.h5", config)
    assert_the_estimate_is_the_shift(poor, Emulator.load("milky_way"), galaxies=5)


def test_three_rounds_find_a_shift_whose_pull_turns_as_well_as_shrinks():
    shift, response = np.array([2.0, -3.0]), np.array([[1.9, 0.3], [-0.4, 0.8]])
    tried = np.array([[0, 0], [2.9, -3.2], [1.3, -2.6]])
    rounds = np.stack([tried, (shift - tried) @ response.T, np.full((3, 2), 1e-4)], axis=1)
    np.testing.assert_allclose(_shift_without_pull(rounds)[0], shift, atol=1e-3)


def test_rounds_stuck_at_a_prior_s_edge_keep_their_shift_and_its_error():
    rounds = np.array([[[1.0], [left], [0.05]] for left in (2.9, 3.1, 3.0)])
    np.testing.assert_allclose(_shift_without_pull(rounds), [[4.0], [0.05]])


def test_the_draws_are_centred_on_the_posterior():
    rng = np.random.default_rng(0)
    samples = rng.normal(size=(4000, 2)) * [1, 100]
    means = np.array([_centred_draws(samples, [0, 1], rng).mean(axis=0) for _ in range(20)])
    # Ten plain draws are 0.32 σ off. The best of 2,000 sets is past 0.05 σ once in e²⁵.
    assert (np.abs(means - samples.mean(axis=0)) < 0.05 * samples.std(axis=0)).all()


def test_a_shift_warns_only_past_the_limit_and_its_own_error():
    check = {
        "shifts": {"a": 0.29, "b": -0.4, "c": 0.5, "d": 2},
        "errors": {"a": 0, "b": 0.05, "c": 0.2, "d": 0},
    }
    assert shifted_parameters(check) == ["d", "b"]


@pytest.mark.slow
def test_infer_warns_of_the_shift_and_refines_it_away(biased, tables, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(refinement.refine.__kwdefaults__, "points", 6000)
    sampler = "--sampler.temperatures=1 --sampler.warmup_steps=75 --sampler.target_ess=500"
    line = f"infer --spectrum {tables[0]} --resolved {tables[1]} --emulator {biased} --out run {sampler}"
    assert main(shlex.split(f"{line} --refine")) == 0
    assert "the emulator's error shifts" in capsys.readouterr().err
    before, after = (json.loads(Path(run, "summary.json").read_text()) for run in ("run/unrefined", "run"))
    assert shifted_parameters(before["emulator_check"]) and not shifted_parameters(after["emulator_check"])
    assert "shift by the emulator" in Path("run/report.html").read_text(encoding="utf-8")

    samples = Chain.load("run").samples
    assert main(shlex.split(f"{line} --refine --resume")) == 0
    np.testing.assert_array_equal(Chain.load("run").samples, samples)
