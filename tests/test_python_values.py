"""Ordinary Python values give what their plain forms give."""

import copy
import pickle
import warnings
from pathlib import Path

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
import torch
from astropy.utils.masked import Masked

from gbflow.emulator import Emulator
from gbflow.inference import Likelihood, PopulationBlock, Whittle, observe
from gbflow.simulator import InputError, Problem, Simulator, threshold, threshold_catalogue

CASES = Path(__file__).parent / "data/cases"
F, A = pd.read_csv(CASES / "clean.csv")[["frequency", "amplitude"]].to_numpy().T
M1, M2, PC = pd.read_csv(CASES / "10_period.csv")[["M1", "M2", "Distance (pc)"]].to_numpy().T
FREQUENCIES = {
    "list of quantities": [x * u.mHz for x in 1e3 * F],
    "list in mixed units": [(x * u.Hz).to(u.mHz if i % 2 else u.uHz) for i, x in enumerate(F)],
    "NumPy's mask on a quantity": np.ma.masked_invalid(1e3 * F * u.mHz),
    "astropy's mask on a quantity": Masked(1e3 * F * u.mHz),
    "series of quantities": pd.Series([x * u.mHz for x in 1e3 * F], dtype=object),
    "single precision": F.astype(np.float32),
    "big-endian": F.astype(">f8"),
    "tensor with a gradient": torch.tensor(F, requires_grad=True),
    "tuple": tuple(F),
    "nullable series": pd.Series(F, dtype="Float64"),
}


def count(table, **options):
    return threshold_catalogue(table, **options).n_resolved.sum()


@pytest.mark.parametrize("frequency", FREQUENCIES.values(), ids=FREQUENCIES)
def test_a_column_may_be_held_in_any_way(frequency):
    assert count({"f": frequency, "amplitude": A}) == 33
    assert threshold(frequency, A * 4 / 5**0.5).n_resolved.sum() == 33


def test_a_masked_quantity_keeps_its_unit_and_a_masked_value_is_not_used():
    assert count({"f": F, "m1": M1, "m2": M2, "d": np.ma.masked_invalid(PC * u.pc)}) == 33
    with pytest.raises(InputError, match="masked"):
        threshold(np.ma.masked_less(F, 1e-3), A)


@pytest.mark.parametrize("distance", [8.0, 8, np.float32(8), np.array(8.0), 8 * u.kpc, 8000 * u.pc], ids=repr)
def test_one_value_stands_for_every_row(distance):
    assert count({"f": F, "m1": M1, "m2": M2, "distance": distance}) == 22


def test_a_noise_array_is_checked_as_a_file_is():
    noise = Problem().detector.noise_psd(Problem().grid.centres)
    with pytest.raises(InputError, match="square root"):
        count({"f": F, "amplitude": A}, noise_psd=noise**0.5)
    assert count({"f": F, "amplitude": A}, noise_psd=(noise / u.Hz).to(1 / u.mHz)) == 33


def test_settings_take_quantities():
    given = Problem(
        detector={"years": 2 * u.yr, "arm_length": 2.5e6 * u.km},
        grid={"bin_width": 50 * u.uHz},
        parameters={"disk_scale": {"low": 1000 * u.pc, "high": 10 * u.kpc}},
    )
    assert given == Problem(detector={"years": 2})
    assert count({"f": F, "amplitude": A}, problem=given) == 29
    with pytest.raises(InputError, match="in yr"):
        Problem(detector={"years": 2 * u.kg})


@pytest.mark.parametrize("value", [np.float32(1.1), torch.tensor(1.1), 1.1 * u.Msun], ids=repr)
def test_a_limit_in_single_precision_is_inside_the_range(value):
    likelihood = Likelihood(observe())
    assert likelihood({"mass_mean": value}) == likelihood({"mass_mean": 1.1})


@pytest.mark.parametrize("name", ["emulator", "exact", "direct", "surrogate"])
def test_a_likelihood_can_go_to_another_process(observation, emulator, name):
    original = Likelihood(observation, name, emulator=emulator)
    assert pickle.loads(pickle.dumps(original))({}, seed=1) == original({}, seed=1)
    assert copy.deepcopy(original)({}, seed=1) == original({}, seed=1)


@pytest.mark.parametrize("population", ["toy", "lmc", ["toy", "black_holes"]], ids=str)
def test_so_can_a_simulator_that_has_run(population):
    original = Simulator(Problem(population), method="aggregate")
    draws = original.sample(seed=1)
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(original)).sample(seed=1).foreground, draws.foreground
    )


def test_so_can_a_block(sparse_emulator):
    whittle = Whittle(np.arange(501, 600) / 5e5, 5e5, sparse_emulator.problem)
    data = np.empty((0, 3)), whittle.simulate(0, seed=1)
    block = PopulationBlock(sparse_emulator, whittle)
    with warnings.catch_warnings(action="ignore"):
        block.update(*data).for_eryn("gb")
    assert pickle.loads(pickle.dumps(block)).update(*data).parameters == block.update(*data).parameters


def test_torch_s_default_precision_changes_nothing():
    def results():
        toy = Emulator.load("toy")
        draws = toy.sample(seed=1)
        likelihood = Likelihood(observe(), emulator=toy)
        flow = Likelihood(observe(measured=True), emulator=toy, resolved_term="flow")
        values = toy.log_prob({}, draws.n_resolved, draws.foreground), likelihood(), flow()
        return np.hstack([draws.foreground[0], *values, *likelihood.gradient().values()])

    expected = results()
    torch.set_default_dtype(torch.float64)
    try:
        np.testing.assert_allclose(results(), expected, rtol=1e-6)
    finally:
        torch.set_default_dtype(torch.float32)
