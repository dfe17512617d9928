"""From a training set with resolved binaries to their flow."""

import re
import shlex
from copy import deepcopy
from typing import ClassVar

import numpy as np
import pytest
from scipy import stats

from gbflow.cli import main
from gbflow.emulator import Emulator
from gbflow.emulator.model import fingerprint
from gbflow.inference import Likelihood, PopulationBlock, observe
from gbflow.reports.cards import write_model_card
from gbflow.simulator import InputError, Problem, Simulator, TrainingSet, write_training_set
from gbflow.simulator.detectors.constellation import CARTWHEEL
from gbflow.simulator.physics.observables import as_rows, observables, subsample
from gbflow.training import refine, train, validate
from gbflow.training.validation import binary_accuracy


class Bare:
    """No density, and no masses."""

    parameters: ClassVar = {"loudness": {"low": -1, "high": 1}, "n_binaries": 20}

    def draw(self, params, n, rng):
        strain = 1e-20 * rng.lognormal(params["loudness"], 0.3, n)
        return {"frequency": rng.uniform(1e-3, 1.1e-3, n), "strain": strain}


@pytest.mark.parametrize("bins_per_point", [None, 1])
def test_a_set_holds_a_bounded_number_of_each_bin_s_resolved_binaries(
    sparse_emulator, tmp_path, bins_per_point
):
    problem, sets = sparse_emulator.problem, []
    for name, points, threads, size in (("a", 30, 1, 3), ("b", 600, 2, 3), ("c", 30, 1, 0)):
        options = {"bins_per_point": bins_per_point, "binaries_per_bin": size, "threads": threads}
        write_training_set(
            tmp_path / name, problem, points=points, realisations=2, method="binaries", **options
        )
        sets.append(TrainingSet.load(tmp_path / name, max_points=30))
    stored, longer, plain = sets
    np.testing.assert_array_equal(stored.resolved, longer.resolved)
    np.testing.assert_array_equal(stored.foreground, plain.foreground)
    held = np.isfinite(stored.resolved).all(axis=-1)
    assert plain.resolved is None and stored.n_resolved.min() < 3 < stored.n_resolved.max()
    np.testing.assert_array_equal(held.sum(axis=-1), stored.n_resolved.clip(max=3))

    bins = np.broadcast_to(
        np.arange(2)[:, None] if stored.bins is None else stored.bins[:, None, :, None], held.shape
    )
    np.testing.assert_array_equal(problem.grid.locate(stored.resolved[held][:, 1]), bins[held])
    psd = 16 / 5 * stored.resolved[..., 0].astype(float) ** 2 * problem.psd_per_strain_squared[bins]
    least = problem.pass_ratio(problem.complete()) * (stored.noise_psd + stored.foreground)
    assert (psd / least[..., None])[held].min() > 1 - 1e-5
    with pytest.raises(InputError, match="binaries_per_bin needs method"):
        write_training_set(tmp_path / "d", problem, points=3, binaries_per_bin=3, method="aggregate")


def test_the_kept_binaries_are_a_fair_sample(small_problem):
    table, rng = Simulator(small_problem).sample(seed=0, resolved=True).resolved[0], np.random.default_rng(0)
    amplitudes = as_rows(observables(table, CARTWHEEL))[
        small_problem.grid.locate(observables(table, CARTWHEEL)["frequency"]) == 7, 0
    ]
    kept = np.array(
        [subsample(table, small_problem.grid, CARTWHEEL, np.arange(8), 4, rng)[7, :, 0] for _ in range(500)]
    )
    _, times = np.unique(kept, return_counts=True)
    assert np.isin(kept, amplitudes.astype(np.float32)).all()
    assert stats.chisquare(np.pad(times, (0, len(amplitudes) - len(times)))).pvalue > 1e-4


def test_a_population_with_no_density_gets_a_resolved_term(tmp_path):
    problem = Problem(Bare, grid={"f_min": 1e-3, "f_max": 1.1e-3, "bin_width": 1e-4})
    write_training_set(tmp_path / "set.h5", problem, points=1500, binaries_per_bin=8, threads=1)
    config = {"model": {"hidden": [16, 16], "learning_rate": 0.02}, "trainer": {"max_epochs": 3}}
    emulator = train(tmp_path / "set.h5", tmp_path / "e.h5", config)
    observation, grid = observe({"loudness": 0.4}, problem=problem), np.linspace(-1, 1, 101)
    values = Likelihood(observation, emulator=emulator, resolved_term="flow")({"loudness": grid})
    logs = np.log(observation.strain / 1e-20)
    weights, sigma = np.exp(values - values.max()), 0.3 / np.sqrt(len(logs))
    mean = np.average(grid, weights=weights)
    assert abs(mean - logs.mean()) < sigma / 2
    assert np.sqrt(np.average((grid - mean) ** 2, weights=weights)) == pytest.approx(sigma, rel=0.25)


def test_validation_fails_a_flow_whose_binaries_are_too_heavy(sparse_emulator):
    faulty, rng = deepcopy(sparse_emulator), np.random.default_rng(0)
    faulty._binaries.offset[0] += 0.4
    checks = {c.statistic: c for c in validate(faulty, points=4, realisations=100, threads=1).checks}
    assert not checks["binary_classifier"].passed
    params = faulty.problem.from_quantiles(rng.random((4, 3)))
    assert binary_accuracy(sparse_emulator, params, 200, 1, rng) < 0.55


def test_each_flow_trains_alone_and_the_card_remakes_both(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    parent = Emulator.load(path := data / "formats/emulator_v1_binaries.h5")
    samples = np.random.default_rng(0).normal([1e4, 1, 1], [100, 0.01, 0.01], (100, 3))
    refined = refine(path, samples, "refined.h5", points=40, binary_points=40, epochs=1)
    halfway = Emulator.load("refined_bins.h5")
    assert fingerprint(parent) != fingerprint(halfway) == fingerprint(refined)
    assert fingerprint(
        Emulator(parent.problem, halfway._network, None, parent._binaries), True
    ) == fingerprint(halfway, True)
    assert fingerprint(halfway, True) != fingerprint(refined, True)

    card = write_model_card(tmp_path / "refined.h5").read_text(encoding="utf-8")
    (tmp_path / "again").mkdir()
    monkeypatch.chdir(tmp_path / "again")
    commands = re.findall(r"^    gbflow ((?:simulate|train) .*?)(?: &&)?$", card, re.MULTILINE)
    assert [main(shlex.split(command)) for command in commands] == [0] * 4
    assert fingerprint(Emulator.load("refined.h5"), True) == fingerprint(refined, True)
    with pytest.raises(InputError, match="holds no resolved binaries"):
        train("refined_bins_set.h5", "e.h5", {"model": {"start_from": "refined.h5", "only": "binaries"}})


@pytest.mark.slow
def test_the_shipped_flow_passes_the_classifier():
    toy, rng = Emulator.load("toy"), np.random.default_rng(0)
    accuracy = binary_accuracy(toy, toy.problem.from_quantiles(rng.random((200, 6))), 10, None, rng)
    print(f"accuracy {accuracy:.4f}")
    assert accuracy <= 0.55


class Chirping:
    """No density. Its ḟ is measured to about half of itself."""

    parameters: ClassVar = {"mass": {"low": 0.2, "high": 0.5}, "n_binaries": 40, "snr_scatter": 1}

    def draw(self, params, n, rng):
        columns = {"frequency": rng.uniform(3e-3, 3.1e-3, n), "distance": rng.lognormal(2.2, 0.4, n)}
        return columns | {"chirp_mass": params["mass"] * rng.lognormal(0, 0.1, n)}


def test_the_flow_learns_values_with_errors(tmp_path):
    problem = Problem(Chirping, grid={"f_min": 3e-3, "f_max": 3.1e-3, "bin_width": 1e-4})
    with pytest.raises(InputError, match=r"without --errors, .* needs a sharp threshold"):
        write_training_set(tmp_path / "set.h5", problem, points=10, binaries_per_bin=8)
    write_training_set(tmp_path / "set.h5", problem, points=1500, binaries_per_bin=8, threads=1, errors=True)
    stored = TrainingSet.load(tmp_path / "set.h5")
    psd = 16 / 5 * stored.resolved[..., 0].astype(float) ** 2 * problem.psd_per_strain_squared
    least = problem.pass_ratio(problem.complete()) * (stored.noise_psd + stored.foreground)
    assert 1 - 1e-5 < np.nanmin(psd / least[..., None]) < 1.01 and (stored.resolved[..., 2] < 0).any()

    config = {"model": {"hidden": [16, 16], "learning_rate": 0.02}, "trainer": {"max_epochs": 4}}
    train(tmp_path / "set.h5", tmp_path / "e.h5", config)
    emulator = Emulator.load(tmp_path / "e.h5")
    masses = np.linspace(0.2, 0.5, 61)
    pulls = []
    for seed in range(10):
        observation = observe({"mass": 0.33}, problem=problem, seed=seed, errors=True)
        observation.resolved["frequency_derivative"][:3] = np.nan
        logs = Likelihood(observation, emulator=emulator, resolved_term="flow")({"mass": masses})
        chances = np.exp(logs - logs.max())
        width = np.cov(masses, aweights=chances, bias=True) ** 0.5
        pulls.append((np.average(masses, weights=chances) - 0.33) / width)
        assert width < 0.03
    assert stats.chi2.sf(np.square(pulls).sum(), len(pulls)) > 1e-4

    observation.resolved["frequency_derivative_error"] *= 2
    with pytest.warns(match="errors of ḟ are 2 times"):
        Likelihood(observation, emulator=emulator, resolved_term="flow")
    with pytest.raises(InputError, match="has learned measured values"):
        Likelihood(observe(problem=problem), emulator=emulator, resolved_term="flow")
    with pytest.raises(InputError, match="has learned measured ones"):
        PopulationBlock(emulator)
