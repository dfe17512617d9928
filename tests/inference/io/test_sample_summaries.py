"""The reduction of posterior samples to values with errors, whatever their format."""

import numpy as np
import pandas as pd
import pytest

from gbflow.inference.io.samples import FIT_PRIORS
from gbflow.simulator import InputError, waveform
from tests.inference.io.fit_outputs import (
    NAMES,
    SAMPLES,
    SOURCES,
    STRICT_WARNINGS,
    assert_same,
    samples_of,
    write_glass,
)

pytestmark = STRICT_WARNINGS


def test_samples_give_back_the_values_and_errors_behind_them(long_table, true, read):
    found = read(long_table, None)
    assert found.names.tolist() == NAMES and "abs_cos_inclination" not in found.resolved
    for name in ("strain", "frequency_derivative"):
        error = true[f"{name}_error"]
        assert (np.abs(found.resolved[name] - true[name]) < 4 * error / SAMPLES**0.5).all()
        np.testing.assert_allclose(found.resolved[f"{name}_error"], error, rtol=4 / (2 * SAMPLES) ** 0.5)
    size = np.hypot(found.resolved["sky_error"], found.resolved["sky_error_minor"]) / 2**0.5
    np.testing.assert_allclose(size, true["sky_error"], rtol=2 / SAMPLES**0.5)


@pytest.mark.parametrize("prior", FIT_PRIORS)
def test_each_prior_is_divided_out(measured, true, read, prior):
    """Samples are thinned by the prior as its own code states it, with ρ from the TDI noise."""
    rng = np.random.default_rng(0)
    binary = true.iloc[0].copy()
    binary["strain"] = 7.5 * binary["strain_error"]
    table = samples_of(binary, 100_000, rng)
    detector = measured.problem.detector
    f = np.array([binary["frequency"]])
    x = 2 * np.pi * f * detector.arm_length / waveform.SPEED_OF_LIGHT
    of_x = 16 * (x * np.sin(x)) ** 2 * np.interp(f, measured.problem.grid.centres, measured.psd)
    glass = table["amplitude"] * detector.duration**0.5 * x * np.sin(x) / (2 * of_x**0.5)
    erebor = (
        table["amplitude"]
        * detector.duration**0.5
        * np.sin(x)
        / (2 * (2 * detector.noise_psd(f) / detector.response(f)) ** 0.5)
    )
    density = {
        "log_uniform": 1.0,
        "glass_snr": glass / (1 + glass / 40) ** 5,
        "glass_snr_5": glass / (1 + glass / 20) ** 5,
        "erebor_snr": erebor**2 / (1 + erebor / 40) ** 5,
    }[prior] / np.exp(table.pop("log_prior"))
    found = read(table[rng.random(len(table)) * density.max() < density], prior).resolved
    assert (
        abs(found["strain"] - binary["strain"])
        < 4 * binary["strain_error"] / found["effective_samples"] ** 0.5
    )
    assert found["effective_samples"] > 10_000 and "abs_cos_inclination" not in found


@pytest.mark.parametrize("column", ["weight", "log_weight"])
def test_weights_count_as_repeats(long_table, read, column):
    weights = np.arange(len(long_table)) % 3
    weighted = long_table.assign(**{column: weights if column == "weight" else np.log(weights + 1e-200)})
    found, repeated = read(weighted, None), read(long_table.loc[long_table.index.repeat(weights)], None)
    for name in ("strain", "frequency_derivative", "ecliptic_latitude"):
        np.testing.assert_allclose(found.resolved[name], repeated.resolved[name], rtol=1e-9)


@pytest.mark.parametrize(
    ("values", "warning"), [(0.0, "one ḟ in all samples"), (np.nan, "lack ḟ or a position")]
)
def test_a_fixed_or_patchy_derivative_is_no_measurement(long_table, read, values, warning):
    table = long_table.copy()
    table.loc[: SAMPLES - 1 if values == 0 else 3, "frequency_derivative"] = values
    with pytest.warns(match=f"1 sources .*{warning}.*first {NAMES[0]}"):
        errors = read(table, None).resolved["frequency_derivative_error"]
    assert np.isnan(errors).tolist() == [True, False, False, False]


def test_longitudes_beyond_two_pi_are_still_radians(chains, read):
    chain = chains[NAMES[0]]
    found = read(chain.assign(source=0, ecliptic_longitude=np.linspace(6.2, 6.4, SAMPLES)), None).resolved
    assert found["ecliptic_longitude"] == pytest.approx(6.3 - 2 * np.pi, abs=0.01)
    assert found["ecliptic_latitude"] == pytest.approx(chain["ecliptic_latitude"].mean(), abs=0.01)


def test_a_format_with_fixed_columns_lets_a_quantity_be_ignored_and_no_more(chains, read, tmp_path):
    folder = write_glass(tmp_path / "catalog_4", chains, [5] * 4)
    found = read(folder, columns=dict.fromkeys(["snr", "frequency_derivative", "ecliptic_latitude"]))
    assert list(found.resolved) == ["frequency", "strain", "strain_error", "effective_samples"]
    assert len(found.bins) == SOURCES
    with pytest.raises(InputError, match="fixed columns and units"):
        read(folder, units={"frequency": "mHz"})


def test_sources_below_the_cuts_go_back_to_the_foreground(chains, measured, read, tmp_path):
    with pytest.warns(match="returned 1 of 4 sources .* 1 with an SNR below 7"):
        found = read(write_glass(tmp_path / "catalog_4", chains, [20, 30, 6.9, 40]))
    assert NAMES[2] not in found.names and (found.psd > measured.psd).sum() == 1


def test_what_samples_give_can_be_written_and_read_again(expected, read, tmp_path):
    expected.write(tmp_path)
    again = read(tmp_path / "resolved.csv", None)
    assert_same(again, expected)
    assert again.names.tolist() == NAMES


def test_snrs_of_one_year_show_against_four(measured, read):
    snr = measured.strain / measured.problem.strain_error(measured.psd)[measured.bins]
    loud = pd.DataFrame(measured.resolved).assign(snr=snr)[snr > 20]
    read(loud, None)
    with pytest.warns(UserWarning, match="SNRs are those of about 1 years"):
        read(loud.assign(snr=loud["snr"] / 2), None)


@pytest.mark.parametrize("n_distinct", [1, 4])
def test_a_stuck_chain_is_refused_by_name(chains, read, tmp_path, n_distinct):
    stuck = chains[NAMES[1]].iloc[np.arange(SAMPLES) % n_distinct]
    folder = write_glass(tmp_path / "catalog_4", chains | {NAMES[1]: stuck})
    with pytest.raises(
        InputError, match=f"source {NAMES[1]}: its chain is stuck, with only {n_distinct} distinct"
    ):
        read(folder)
    with pytest.warns(UserWarning, match="left out the source"):
        assert len(read(folder, skip_bad_rows=True).names) == SOURCES - 1
