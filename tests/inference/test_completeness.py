import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gbflow.inference import Likelihood, Observation, observe
from gbflow.inference.completeness import MOST_PER_FOURIER_BIN
from gbflow.simulator import ImperfectFit, InputError, Orbit, Problem, Simulator
from gbflow.simulator.detectors import tdi
from gbflow.simulator.detectors.constellation import YEAR
from gbflow.simulator.waveforms.subtraction import write_series
from gbflow.simulator.waveforms.tdi_waveforms import WaveformSum, as_columns, as_waveform_rows


def total_power(data):
    power = np.bincount(data.bins, data.strain**2, len(data.psd))
    return data.psd + power * data.problem.psd_per_strain_squared


@settings(max_examples=10)
@given(st.floats(7, 100))
def test_a_cut_keeps_the_total_power_and_only_loud_uncrowded_binaries(measured, snr):
    cut = measured.complete_above(snr)
    np.testing.assert_allclose(total_power(cut), total_power(measured))
    assert len(cut.bins) + cut.cut.n_returned == len(measured.bins)
    assert (cut.strain / cut.resolved["strain_error"]).min() > 0.9 * snr
    problem = measured.problem
    assert cut.n_resolved.max() <= MOST_PER_FOURIER_BIN * problem.detector.duration * problem.grid.bin_width


def test_a_cut_below_the_faintest_binaries_of_a_catalogue_is_refused(measured):
    loud = measured._without(measured.strain < 20 * measured.resolved["strain_error"])
    with pytest.raises(InputError, match="below the catalogue's own threshold, which is SNR 20"):
        loud.complete_above(15)
    high = observe(problem=Problem("milky_way", grid={"f_min": 9e-3}), errors=True)
    assert not high.complete_above(10).cut.n_returned  # all are louder, but no threshold made them so
    with pytest.raises(InputError, match="already cut"):
        measured.complete_above(15).complete_above(20)


def test_an_imperfect_fit_misses_faint_binaries_and_leaves_their_power(narrow_milky_way):
    perfect, missing, inventing = (
        observe(problem=narrow_milky_way, seed=3, errors=True, sigma_dex=1e-3, fit=fit)
        for fit in (None, ImperfectFit(12, 1, 10, 0), ImperfectFit(0, 0.01, 1e3, 0.2))
    )
    is_found = np.isin(perfect.frequency, missing.frequency)
    snr = perfect.strain / perfect.resolved["strain_error"]
    assert is_found.sum() == len(missing.bins) and is_found[snr > 30].all() and is_found[snr < 9].mean() < 0.1
    assert (missing.psd > 1.005 * perfect.psd).all()
    np.testing.assert_allclose(total_power(missing), total_power(perfect), rtol=2e-3)
    n_false = len(inventing.bins) - len(perfect.bins)
    assert abs(n_false - 0.2 * len(snr)) < 4 * np.sqrt(0.2 * len(snr))


def test_a_spectrum_of_part_of_the_grid_is_read_and_written(measured, tmp_path):
    part = measured.within(4.25e-3, 4.35e-3)
    assert part.band.tolist() == [False, True, True, False] and set(part.bins) == {1, 2}
    measured.write(tmp_path / "whole")
    part.write(tmp_path)
    with pytest.warns(UserWarning) as caught:
        read = Observation.read(tmp_path / "spectrum.csv", tmp_path / "whole/resolved.csv", measured.problem)
    assert "covers only 2 of the grid's 4 bins, from 4.25 to 4.35 mHz" in str(caught[0].message)
    assert f"left out {len(measured.bins) - len(part.bins):,} binaries" in str(caught[1].message)
    np.testing.assert_allclose(read.psd, part.psd)
    np.testing.assert_allclose(read.frequency, part.frequency)


def test_a_table_of_true_values_becomes_a_mock_with_errors_of_the_bins_that_it_covers(narrow_milky_way):
    everything = {"snr_threshold": 0.1, "snr_scatter": 0}
    table = Simulator(narrow_milky_way).sample(everything, seed=0, resolved=True).resolved[0]
    problem = Problem("milky_way")
    mock = observe(problem=problem, catalogue=table, errors=True, sigma_dex=1e-3)
    np.testing.assert_allclose(problem.grid.centres[mock.band], narrow_milky_way.grid.centres)
    whole = Observation(problem, problem.noise_psd(problem.complete()), 0.1, table, band=mock.band)
    np.testing.assert_allclose(total_power(mock), total_power(whole), rtol=0.01)
    order = np.argsort(whole.frequency)
    same = order[np.searchsorted(whole.frequency[order], mock.frequency)]
    pulls = (mock.strain - whole.strain[same]) / mock.resolved["strain_error"]
    assert abs(pulls.std() - 1) < 4 / np.sqrt(2 * len(pulls))
    assert {"frequency_derivative_error", "sky_error"} <= mock.resolved.keys()
    with pytest.raises(InputError, match="already has errors"):
        observe(problem=problem, catalogue=mock.resolved)


@pytest.mark.filterwarnings("ignore:the residual covers only")
@pytest.mark.parametrize(("generation", "start"), [(1, 0), (2, 9.5e7)])
def test_returned_waveforms_give_the_residual_that_never_lost_them(tmp_path, generation, start):
    grid = {"f_min": 2e-3, "f_max": 2.2e-3, "bin_width": 1e-4}
    problem = Problem("milky_way", grid=grid, detector={"years": 0.2})
    rng = np.random.default_rng(0)
    frequency = rng.uniform(2.01e-3, 2.19e-3, 40)
    noise = problem.strain_error(problem.noise_psd(problem.complete()))[problem.grid.locate(frequency)]
    is_faint = np.arange(40) < 30
    rows = as_waveform_rows({"frequency": frequency, "strain": noise * np.where(is_faint, 9, 40)}, rng)[0]
    rows[:, 1] = 1e-15
    orbit = Orbit(2 * np.pi * (start / YEAR % 1), 0)
    signal = WaveformSum(problem.detector, problem.grid, orbit=orbit)

    def write(name):
        def noise_psd(f):
            return tdi.noise_parts(problem.detector, f).sum(axis=0)

        write_series(tmp_path / name, signal, noise_psd, np.random.default_rng(1), generation)
        with h5py.File(tmp_path / name, "r+") as file:
            file["obs/tdi"]["t"] += start

    write("subtracted.h5")
    signal.add(rows[is_faint])
    write("kept.h5")
    earlier = as_waveform_rows(as_columns(rows), rng, epoch=-1e6)[0]
    catalogue = as_columns(earlier) | {"reference_time": np.full(40, start - 1e6)}
    subtracted = Observation.from_residual(tmp_path / "subtracted.h5", catalogue, problem)
    restored = subtracted.complete_above(15)
    kept = Observation.from_residual(tmp_path / "kept.h5", as_columns(rows[~is_faint]), problem)
    assert "returns the waveforms of 30" in restored.describe()[-1]
    assert (kept.psd > 1.2 * subtracted.psd).all()
    np.testing.assert_allclose(restored.psd, kept.psd, rtol=1e-4)
    assert np.isfinite(Likelihood(restored)())

    del catalogue["initial_phase"]
    with pytest.warns(UserWarning, match="power is returned, not their waveforms: .* lacks initial_phase"):
        by_power = Observation.from_residual(tmp_path / "subtracted.h5", catalogue, problem).complete_above(
            15
        )
    assert "returns the power of 30" in by_power.describe()[-1]
