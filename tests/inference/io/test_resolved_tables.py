"""Reading a catalogue with errors from a table."""

import numpy as np
import pandas as pd
import pytest

from gbflow.inference import Observation
from gbflow.simulator import CatalogueOptions, InputError, waveform
from gbflow.simulator.detectors.constellation import CARTWHEEL

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def table(measured):
    return pd.DataFrame(measured.resolved)[:100]


@pytest.fixture
def read(measured, tmp_path):
    measured.write(tmp_path)

    def read(table, **options):
        table.to_csv(tmp_path / "own.csv", index=False)
        return Observation.read(tmp_path / "spectrum.csv", tmp_path / "own.csv", measured.problem, **options)

    return read


def assert_same(observation, table):
    assert list(observation.resolved) == list(table)
    for name, values in observation.resolved.items():
        np.testing.assert_allclose(values, table[name], rtol=1e-9)


def test_gbflow_reads_what_it_writes(measured, tmp_path):
    measured.write(tmp_path)
    again = Observation.read(tmp_path / "spectrum.csv", tmp_path / "resolved.csv", measured.problem)
    assert_same(again, measured.resolved)
    np.testing.assert_array_equal(again.psd, measured.psd)


def test_other_names_and_units_read_alike(table, read):
    other = table.assign(sky_error=np.degrees(table["sky_error"]), frequency=1e3 * table["frequency"])
    other.columns = ["f [mHz]", "h", "sigma_h", "Fdot", "fdot_err", "lambda", "beta", "Sky Error [deg]"]
    assert_same(read(other, options=CatalogueOptions(columns={"strain": "h"})), table)


def test_an_amplitude_s_error_is_relative(table, read):
    factor = waveform.STRAIN_PER_AMPLITUDE * np.sqrt(CARTWHEEL.at(np.sin(table["ecliptic_latitude"])))
    other = table.assign(amplitude=table["strain"] / factor, amplitude_error=table["strain_error"] / factor)
    assert_same(read(other.drop(columns=["strain", "strain_error"])), table)


@pytest.mark.parametrize("rows", [slice(5), slice(None)])
def test_a_missing_position_or_derivative_is_ordinary(table, read, rows):
    table.loc[rows, ["ecliptic_longitude", "ecliptic_latitude", "sky_error", "frequency_derivative"]] = np.nan
    assert_same(read(table), table)


@pytest.mark.parametrize("column", ["sky_error", "frequency_derivative_error"])
def test_a_missing_error_comes_from_the_model_with_a_warning(table, read, column):
    with pytest.warns(match=f"no {column}, so that is taken from each binary's SNR"):
        assert_same(read(table.drop(columns=column)), table)


def test_errors_in_other_units_draw_a_warning(table, read):
    with pytest.warns(match="sky_error is 57.3 times"):
        read(table.assign(sky_error=np.degrees(table["sky_error"])))
    with pytest.warns(match="strains' errors are"):
        read(table.assign(strain_error=table["strain_error"] * 10))


def test_the_catalogue_s_own_columns_cut_it_and_the_power_returns(table, read, measured):
    table["SNR"] = np.where(np.arange(100) < 3, 6.5, table["strain"] / table["strain_error"])
    table["Confidence"] = np.where(np.arange(100) > 95, 0.25, 1.0)
    with pytest.warns(match="returned 7 of 100 .* 3 with an SNR below 7, and 4 with a confidence below 0.5"):
        cut = read(table)
    assert_same(cut, table[3:96].drop(columns=["SNR", "Confidence"]))
    gone = table.drop(range(3, 96))
    bins = measured.problem.grid.locate(gone["frequency"].to_numpy())
    power = np.bincount(bins, gone["strain"] ** 2 * gone["Confidence"], 4)
    np.testing.assert_allclose(cut.psd, measured.psd + power * measured.problem.psd_per_strain_squared)
    with pytest.warns(match="returned 3 of 100"):
        read(table, min_confidence=0.2)


def test_without_an_snr_column_nothing_is_cut(table, read):
    table.loc[:9, "strain"] = 5 * table["strain_error"][:10]
    assert len(read(table).bins) == 100


@pytest.mark.parametrize("column", ["strain_error", "frequency_derivative_error", "sky_error"])
def test_a_negative_error_is_refused_with_its_line(table, read, column):
    table.loc[3, column] *= -1
    with pytest.raises(InputError, match=f"line 5: {column} is -"):
        read(table)


def test_an_error_has_the_unit_of_its_value(table, read):
    doubled = table.assign(strain=2 * table["strain"], strain_error=2 * table["strain_error"])
    assert_same(read(doubled, options=CatalogueOptions(units={"strain": "0.5"})), table)


def test_a_placeholder_is_no_measurement(table, read):
    table.loc[:1, ["frequency_derivative", "frequency_derivative_error"]] = 0
    with pytest.warns(match="2 rows have frequency_derivative 0 ± 0"):
        assert np.isnan(read(table).resolved["frequency_derivative"]).sum() == 2


def test_a_noise_free_table_is_not_cut_and_says_so(table, read):
    with pytest.warns(match="100 rows have 'evidence' below 0.5"):
        assert len(read(table[["frequency", "strain"]].assign(evidence=0.3)).bins) == 100


def test_only_a_blank_passes_for_a_gap(table, read):
    with pytest.raises(
        InputError, match=r"line 2: ecliptic_latitude is '\(0.4\)', but must be a number or blank"
    ):
        read(table.assign(ecliptic_latitude=["(0.4)", *table["ecliptic_latitude"][1:]]))
    table.loc[:2, "sky_error"] = np.nan
    with pytest.warns(match="3 rows have no sky_error, so their ecliptic_latitude is not used"):
        read(table)
