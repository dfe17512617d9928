import numpy as np
import pytest

from gbflow.emulator import Emulator
from gbflow.emulator.law_kernels import LOG_CENTRE
from gbflow.emulator.shipped import FOLDER, SHIPPED
from gbflow.inference import Likelihood, Observation, calibrate, infer
from gbflow.inference.observation import EXAMPLE
from gbflow.simulator import InputError, Problem, Simulator
from gbflow.training import validate


@pytest.mark.parametrize("name", SHIPPED)
def test_a_shipped_emulator_is_small_has_a_card_and_follows_the_simulator(name):
    assert (FOLDER / f"{name}.h5").stat().st_size < 3e6
    assert "## Validation" in (FOLDER / f"{name}.md").read_text(encoding="utf-8")
    emulator = Emulator.load(name)
    ours, theirs = (
        source.sample(n=400, seed=0).n_resolved.sum(axis=1)
        for source in (emulator, Simulator(emulator.problem, method="aggregate"))
    )
    assert abs(ours.mean() - theirs.mean()) / theirs.std() < 0.5 + 4 * np.sqrt(2 / 400)


def test_their_problems_are_as_documented():
    lisa = Emulator.load("lisa").problem
    assert Emulator.load("toy").problem == Problem()
    assert (lisa.grid.n_bins, lisa.grid.f_min, lisa.fixed) == (990, 1e-4, {})
    assert lisa.limits("oms_noise") == lisa.limits("acceleration_noise") == (0.5, 2)


def test_an_unknown_name_lists_the_shipped_ones():
    with pytest.raises(InputError, match="not a shipped emulator: toy, lisa"):
        Emulator.load("Toy")


@pytest.mark.slow
def test_toy_passes_validation():
    assert validate(Emulator.load("toy"), points=50, realisations=2000).passed


@pytest.mark.slow
def test_the_exact_posterior_of_the_example_has_the_expected_widths_and_toy_s_holds_it(tmp_path):
    observation = Observation.read(EXAMPLE / "spectrum.csv", EXAMPLE / "resolved.csv")
    exact, emulated = (
        infer(Likelihood(observation, name), tmp_path / name).flat for name in ("exact", "emulator")
    )
    np.testing.assert_allclose(exact.std(axis=0), [0.0009, 0.0007, 0.004, 0.057, 0.023, 0.012], rtol=0.25)
    assert (np.abs(emulated.mean(axis=0) - exact.mean(axis=0)) < 3 * emulated.std(axis=0)).all()


@pytest.mark.slow
def test_toy_with_its_counts_two_percent_high_fails_both_checks(tmp_path):
    biased = Emulator.load("toy")
    biased._network.offset[:, LOG_CENTRE] += 0.01
    validation, calibration = (
        validate(biased, method="aggregate"),
        calibrate(tmp_path, emulator=biased, galaxies=60),
    )
    print(validation.summary()["total_count_offset"], calibration.summary())
    assert not validation.passed and not calibration.passed
