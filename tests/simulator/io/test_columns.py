"""Columns with no names, with gaps, or with names that may mean something else."""

import h5py
import numpy as np
import pandas as pd
import pytest

from gbflow.simulator import CatalogueOptions, InputError, Problem, threshold_catalogue, waveform
from gbflow.simulator.selection import thresholding

N = 3000
RNG = np.random.default_rng(0)
F = RNG.uniform(3e-4, 5e-3, N)
COSMIC = {"frequency": F, "chirp_mass": RNG.uniform(0.2, 1.0, N), "distance": RNG.uniform(0.5, 15, N)}
AMPLITUDE = waveform.strain(COSMIC) / np.sqrt(16 / 5)
COS = RNG.uniform(-1, 1, N)
EXPECTED = thresholding.reference_threshold(F, waveform.strain(COSMIC), Problem(), Problem().complete())


@pytest.mark.parametrize("transposed", [False, True])
def test_a_two_dimensional_dataset_reads_with_names(transposed, tmp_path):
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file["table"] = np.stack([F, AMPLITUDE], axis=int(not transposed))
    result = threshold_catalogue(tmp_path / "c.h5", options=CatalogueOptions(names=["f", "amplitude"]))
    np.testing.assert_array_equal(result.n_resolved, EXPECTED[0])
    with pytest.raises(InputError, match="--names"):
        threshold_catalogue(tmp_path / "c.h5")


def test_a_blank_eccentricity_is_counted_and_taken_as_circular(tmp_path):
    pd.DataFrame({"f": F, "amp": AMPLITUDE, "ecc": np.where(np.arange(N) < 7, np.nan, 0)}).to_csv(
        tmp_path / "c.csv"
    )
    with pytest.warns(UserWarning, match="7 of 3,000 binaries have no eccentricity"):
        np.testing.assert_array_equal(threshold_catalogue(tmp_path / "c.csv").n_resolved, EXPECTED[0])


def test_h0_is_the_amplitude_with_a_warning_unless_the_masses_say_more():
    with pytest.warns(UserWarning, match="'h0' is taken as the amplitude A"):
        np.testing.assert_array_equal(threshold_catalogue({"f": F, "h0": AMPLITUDE}).n_resolved, EXPECTED[0])
    np.testing.assert_array_equal(threshold_catalogue(COSMIC | {"h0": 2 * AMPLITUDE}).n_resolved, EXPECTED[0])


@pytest.mark.parametrize("name", ["incl_deg2", "OrbitalInclination", "cos_inc_obs", "viewing_angle", "iota0"])
def test_an_unused_column_that_may_be_an_inclination_draws_a_warning(name):
    with pytest.warns(UserWarning, match=f"column '{name}' is not used"):
        threshold_catalogue({"f": F, "amplitude": AMPLITUDE, name: COS})
