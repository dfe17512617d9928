import numpy as np
import pytest

from gbflow.emulator import Emulator
from gbflow.emulator.bin_flow import LOCATION, LOG_CENTRE, LOG_WIDTH, ZERO
from gbflow.simulator import Draws, InputError, Simulator
from gbflow.training import validate
from gbflow.training.discrepancy import held_out_accuracy
from gbflow.training.validation import Check


@pytest.fixture
def against_itself(emulator, monkeypatch):
    """The unchanged emulator stands in for the simulator, so that a fault is the only difference."""

    def sample(self, params, n, seed):
        return emulator.sample(params, n, seed=seed // 2)

    monkeypatch.setattr(Simulator, "sample", sample)


@pytest.mark.slow
@pytest.mark.usefixtures("against_itself")
def test_a_perfect_emulator_passes_at_its_noise_floor(emulator):
    result = validate(emulator, points=10, realisations=2000)
    assert result.passed and not result.warnings
    expected = 0.6745 * np.sqrt(1.25 / 2000)
    for found in (result.measured, result.floor):  # the median of 80 offsets is good to 13%
        assert 0.45 < found.summary()["bin_count_offset"]["median"] / expected < 1.6


@pytest.mark.usefixtures("against_itself")
@pytest.mark.parametrize(
    ("column", "change", "caught_by"),
    [
        (LOG_CENTRE, 0.1, {"total_count_offset", "bin_count_offset", "pit_count", "pit_total", "classifier"}),
        (LOG_WIDTH, 0.7, {"bin_count_width_ratio", "pit_count", "classifier"}),
        (ZERO, -3, {"bin_zero_fraction_difference", "pit_foreground"}),
        (LOCATION, 0.5, {"bin_spectrum_offset", "pit_foreground", "classifier"}),
    ],
)
@pytest.mark.slow
def test_each_kind_of_fault_fails_its_own_checks(emulator_file, column, change, caught_by):
    faulty = Emulator.load(emulator_file)
    faulty._network.offset[:, column] += change
    result = validate(faulty, points=4, realisations=1000)
    assert not result.passed
    assert caught_by <= {check.statistic for check in result.checks if not check.passed}


def test_too_few_galaxies_cannot_pass_and_draw_a_warning(emulator):
    result = validate(emulator, points=2, realisations=20)
    assert "raise realisations" in result.warnings[0] and not result.passed


def test_two_bad_bins_among_many_fail_and_numbers_that_are_not_finite_are_refused(monkeypatch):
    toy, factor = Emulator.load("toy"), np.where(np.isin(np.arange(94), [5, 6]), 1.3, 1)
    toy._binaries = None  # the stand-in for the simulator has no binaries to compare

    def sample(self, params, n, seed):
        draws = toy.sample(params, n, seed=seed // 2)
        return Draws(draws.n_resolved, factor * draws.foreground)

    monkeypatch.setattr(Simulator, "sample", sample)
    failed = {
        (c.statistic, c.quantile) for c in validate(toy, points=3, realisations=300).checks if not c.passed
    }
    assert ("bin_spectrum_offset", "worst_bin") in failed
    toy._network.offset[:, LOCATION] += 1e4
    with pytest.raises(InputError, match="not finite"), np.errstate(over="ignore"):
        validate(toy, points=1, realisations=10)


@pytest.mark.parametrize(("shift", "best"), [(0, 0.5), (1, 0.6915)])
def test_the_classifier_nears_the_best_possible_accuracy(shift, best):
    first, second = np.random.default_rng(0).normal(size=(2, 8000, 3))
    second[:, 0] += shift
    assert held_out_accuracy(first, second, 0) == pytest.approx(best, abs=4.5 * 0.5 / np.sqrt(8000))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_value_that_is_not_a_number_never_passes(emulator, monkeypatch):
    rows = np.random.default_rng(0).normal(size=(2, 100, 3))
    rows[0, 0, 0] = np.nan
    assert np.isnan(held_out_accuracy(*rows, 0))
    assert not Check("classifier", "value", np.nan, 0.0, 0.02).passed

    def sample(self, params, n, seed):
        draws = emulator.sample(params, n, seed=seed // 2)
        draws.foreground[0, 0] = np.nan
        return draws

    monkeypatch.setattr(Simulator, "sample", sample)
    result = validate(emulator, points=2, realisations=200, tolerance=100)
    assert {"bin_spectrum_offset", "classifier"} <= {c.statistic for c in result.checks if not c.passed}
