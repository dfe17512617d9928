from dataclasses import replace

import numpy as np
import pytest

from gbflow.emulator import Emulator
from gbflow.inference import Chain, Likelihood, compare
from gbflow.simulator import InputError, write_training_set
from gbflow.training import refine, train, validate
from gbflow.training.refinement import narrow


@pytest.mark.slow
def test_refinement_removes_a_bias_and_narrows_the_range(emulator_file, chain_folder, tmp_path):
    biased, chain = Emulator.load(emulator_file), Chain.load(chain_folder)
    biased._network.offset[:, 1] += 0.1
    biased.save(tmp_path / "biased.h5")
    samples = np.random.default_rng(0).normal([0.6, 0.5], [0.002, 0.004], (1000, 2))
    refined = refine(tmp_path / "biased.h5", samples, tmp_path / "refined.h5", points=6000)
    np.testing.assert_allclose(refined.problem.limits("mass_mean"), (0.588, 0.612), atol=1.5e-3)
    with pytest.raises(InputError, match=r"mass_mean is 0\.65"):
        refined.sample({"mass_mean": 0.65})

    sizes = {"points": 5, "realisations": 1000}
    before = validate(Emulator(refined.problem, biased._network), **sizes).summary()["total_count_offset"]
    assert validate(refined, **sizes).summary()["total_count_offset"]["median"] < 0.15 < before["median"] / 2

    observation = replace(chain.observation, problem=refined.problem)
    metadata = chain.metadata | {"likelihood": Likelihood(observation, emulator=refined).describe()}
    inside = Chain(observation, samples.reshape(-1, 4, 2), chain.log_likelihood, metadata)
    assert not any("edge" in warning for warning in inside.warnings)
    assert (
        "mass_mean reaches the edge"
        in replace(inside, samples=inside.samples + np.array([0.009, 0])).warnings[-1]
    )
    assert "different limits" in compare({"first": chain, "refined": inside})["warnings"][-1]


def test_training_from_an_emulator_starts_at_its_distribution(emulator, emulator_file, tmp_path):
    problem = emulator.problem.with_parameters(
        {"mass_mean": {"low": 0.6, "high": 0.61}, "separation_slope": 0.5}
    )
    write_training_set(tmp_path / "set.h5", problem, points=50)
    model = {"start_from": str(emulator_file), "learning_rate": 1e-8}
    child = train(tmp_path / "set.h5", tmp_path / "child.h5", {"model": model, "trainer": {"max_epochs": 1}})
    params = {"mass_mean": 0.605}
    draws = emulator.sample(params, 5, seed=0)
    np.testing.assert_allclose(
        *(e.log_prob(params, draws.n_resolved, draws.foreground) for e in (child, emulator)), atol=1e-3
    )
    with pytest.raises(InputError, match=r"model\.components is 2"):
        train(tmp_path / "set.h5", tmp_path / "e.h5", {"model": model | {"components": 2}})
    with pytest.raises(InputError, match="disagree on grid"):
        train(tmp_path / "set.h5", tmp_path / "e.h5", {"model": {"start_from": "toy"}})


def test_the_new_range_stays_inside_the_old_and_holds_every_sample(small_problem):
    samples = np.column_stack([np.linspace(0.5, 0.52, 100), np.append(np.linspace(0.45, 0.451, 99), 0.59)])
    narrowed = narrow(small_problem, samples, 3)
    assert narrowed.limits("mass_mean")[0] == 0.5 and narrowed.limits("separation_slope")[1] == 0.59
    for bad in (samples[:, :1], samples + 1, np.full((9, 2), 0.55)):
        with pytest.raises(InputError, match="samples"):
            narrow(small_problem, bad, 3)
