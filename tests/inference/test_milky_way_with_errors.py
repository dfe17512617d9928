"""Whole Milky Ways with errors: false sources, mass transfer, and each binary's intervals."""

from dataclasses import replace

import numpy as np
import pytest

from gbflow.inference import Likelihood, SamplerSettings, infer, observe
from gbflow.inference.mcmc.run import sample_in_memory
from gbflow.simulator import Problem, waveform
from gbflow.simulator.selection.imperfect import with_errors

pytestmark = pytest.mark.slow
PROBLEM = Problem("milky_way")
LONG = SamplerSettings(target_ess=5000)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return infer(Likelihood(observe(problem=PROBLEM, errors=True)), tmp_path_factory.mktemp("run"), LONG)


def test_a_milky_way_with_errors_comes_out_right_and_covers_each_binary(clean):
    truth = PROBLEM.stack(PROBLEM.complete())
    assert not clean.warnings and clean.metadata["integration_check"]["largest"] < 0.2
    assert (np.abs(clean.flat.mean(axis=0) - truth) < 4 * clean.flat.std(axis=0)).all()
    true = observe(problem=PROBLEM).resolved
    true["chirp_mass"] = (true["mass_1"] * true["mass_2"]) ** 0.6 / (true["mass_1"] + true["mass_2"]) ** 0.2
    for name in ("chirp_mass", "distance"):
        for low, high, level in (("q16", "q84", 0.68), ("q025", "q975", 0.95)):
            inside = (clean.binaries[f"{name}_{low}"] < true[name]) & (
                true[name] < clean.binaries[f"{name}_{high}"]
            )
            print(f"{name}: {inside.mean():.1%} lie in the {level:.0%} interval")
            assert inside.mean() == pytest.approx(level, abs=4 * np.sqrt(level * (1 - level) / len(inside)))


@pytest.mark.parametrize("kind", ["in place", "anywhere", "anywhere with a likely ḟ"])
def test_junk_in_a_hundredth_of_the_catalogue_moves_nothing(clean, kind):
    rng = np.random.default_rng(0)
    data = clean.observation
    rows = rng.choice(len(data.bins), len(data.bins) // 100, replace=False)
    size = len(rows)
    frequency = data.frequency[rows] if kind == "in place" else rng.uniform(3e-4, 2e-2, size)
    error = PROBLEM.strain_error(data.psd)[PROBLEM.grid.locate(frequency)]
    strain = data.strain[rows] if kind == "in place" else error * (7 + rng.exponential(3, size))
    factor = rng.uniform(0.05, 0.5, size) if "likely" in kind else rng.uniform(-2, 2, size)
    junk = {"frequency": frequency, "strain": strain}
    junk["frequency_derivative"] = factor * waveform.DERIVATIVE_UNIT * frequency ** (11 / 3)
    junk["ecliptic_longitude"] = rng.uniform(0, 2 * np.pi, size)
    junk["ecliptic_latitude"] = np.arcsin(rng.uniform(-1, 1, size))
    table = {name: values.copy() for name, values in data.resolved.items()}
    for name, values in with_errors(junk, error, 0, PROBLEM.detector, rng).items():
        table[name][rows] = values
    dirty = sample_in_memory(Likelihood(replace(data, resolved=table)), LONG, 1)
    shifts = (dirty.flat.mean(axis=0) - clean.flat.mean(axis=0)) / clean.flat.std(axis=0)
    print(f"junk {kind}: shifts {shifts.round(2)}")
    assert np.abs(shifts).max() < 1


def test_a_twentieth_of_the_binaries_transferring_mass_is_recovered(tmp_path):
    truth = {"interacting_fraction": 0.05}
    problem = PROBLEM.with_parameters({"interacting_fraction": "free"})
    chain = infer(Likelihood(observe(truth, problem=problem, errors=True)), tmp_path)
    mean, std = chain.flat.mean(axis=0), chain.flat.std(axis=0)
    print(f"{mean[-3:].round(4)} ± {std[-3:].round(4)}, in {chain.metadata['seconds']}")
    assert not chain.warnings
    assert (np.abs(mean - problem.stack(problem.complete(truth))) < 4 * std).all() and std[-3] < 0.005
    assert chain.binaries["interacting_probability"].mean() == pytest.approx(mean[-3], abs=2 * std[-3])
