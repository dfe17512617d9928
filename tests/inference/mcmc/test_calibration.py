import json

import numpy as np
import pytest
from scipy import special, stats

from gbflow.emulator import Emulator
from gbflow.inference import Calibration, SamplerSettings, calibrate
from gbflow.inference.mcmc import calibration
from gbflow.simulator import InputError, Problem

SHORT = SamplerSettings(walkers=16, temperatures=1, search_generations=6, warmup_steps=25, max_steps=25)
FALSE_ALARM = 1e-4


def gaussian_calibration(seed, bias=0.0, width=1.0):
    """200 posteriors whose errors are standard normal, but which claim this bias and width."""
    errors = np.random.default_rng(seed).normal(bias, 1, (200, 6))
    galaxies = [
        {
            "truth": [0] * 6,
            "mean": e.tolist(),
            "std": [width] * 6,
            "rank": special.ndtr(-e / width).tolist(),
            "rhat": 1,
        }
        for e in errors
    ]
    return Calibration({"problem": Problem().to_dict()}, galaxies)


@pytest.mark.slow
def test_a_correct_posterior_fails_no_more_often_than_stated():
    failures = sum(not gaussian_calibration(seed).passed for seed in range(300))
    assert failures <= stats.binom.isf(FALSE_ALARM, 300, calibration.FALSE_ALARMS)


@pytest.mark.parametrize("fault", [{"bias": 0.4}, {"width": 0.7}, {"width": 1.5}], ids=str)
def test_a_wrong_posterior_fails(fault):
    """Each fault moves a statistic of all six parameters by over 4.5 σ, and 3.5 σ in one fails it."""
    assert not any(gaussian_calibration(seed, **fault).passed for seed in range(5))


def test_a_biased_emulator_fails(emulator_file, tmp_path):
    biased = Emulator.load(emulator_file)
    biased._network.offset[:, 1] += 0.2
    result = calibrate(tmp_path, emulator=biased, galaxies=10, settings=SHORT)
    assert not result.passed and "only a gross error" in result.warnings[0]


@pytest.mark.slow
def test_the_exact_likelihood_passes(small_problem, tmp_path):
    exact = calibrate(tmp_path, "exact", galaxies=100, problem=small_problem)
    p_values = [p for row in exact.summary().values() for p in row["p_values"].values()]
    assert min(p_values) > FALSE_ALARM / len(p_values)
    pulls = np.array([[row["pull_mean"], row["pull_std"] - 1] for row in exact.summary().values()])
    assert (np.abs(pulls) < 4 / np.sqrt([100, 200])).all()


def test_it_resumes_and_extends_to_the_same_ranks(emulator, tmp_path, monkeypatch):
    options = {"emulator": emulator, "settings": SHORT}
    whole, out = calibrate(tmp_path / "whole", galaxies=4, **options), tmp_path / "broken"
    sample, calls = calibration.sample_in_memory, iter(range(9))

    def interrupted(*arguments):
        if next(calls) == 2:
            raise KeyboardInterrupt
        return sample(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(calibration, "sample_in_memory", interrupted)
        calibrate(out, galaxies=3, **options)
    assert [path.name for path in out.glob("[!.]*")] == ["calibration.unfinished.json"]
    with pytest.raises(InputError, match="--resume"):
        calibrate(out, galaxies=3, **options)
    with pytest.raises(InputError, match="disagree on seed"):
        calibrate(out, galaxies=3, seed=1, resume=True, **options)
    calibrate(out, galaxies=3, resume=True, **options)
    np.testing.assert_array_equal(calibrate(out, galaxies=4, resume=True, **options).ranks, whole.ranks)
    assert len(json.loads((out / "calibration.json").read_text())["galaxies"]) == 4

    (out / "calibration.json").write_text((out / "calibration.json").read_text()[:900])
    with pytest.raises(InputError, match="truncated or damaged"):
        calibrate(out, galaxies=5, resume=True, **options)
