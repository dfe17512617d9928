import numpy as np
import pytest
import torch

from gbflow.emulator import Emulator
from gbflow.emulator.network import Network
from gbflow.simulator import InputError, Problem, Simulator


@pytest.fixture
def model(either_backend):
    return either_backend


def test_draws_are_of_the_simulator_s_kind(model):
    for params in (None, {"mass_mean": [0.55, 0.6, 0.65]}):
        ours, theirs = (
            model.sample(params, n=5, seed=1),
            Simulator(model.problem).sample(params, n=5, seed=1),
        )
        for name in ("n_resolved", "foreground"):
            assert getattr(ours, name).shape == getattr(theirs, name).shape
            assert getattr(ours, name).dtype == getattr(theirs, name).dtype
        assert model.log_prob(params, ours.n_resolved, ours.foreground).shape == ours.n_resolved.shape[:-1]


def test_a_seed_fixes_the_draws_however_they_are_batched(model):
    many, few = model.sample(n=9000, seed=1), model.sample(n=7, seed=1)
    np.testing.assert_array_equal(many.n_resolved[:7], few.n_resolved)
    assert not np.array_equal(few.n_resolved, model.sample(n=7, seed=2).n_resolved)
    assert 0.1 < (many.foreground == 0).mean() < 0.9


def test_log_prob_is_a_normalised_density_in_psd_units(model):
    one_bin = Problem.from_dict(model.problem.to_dict() | {"grid": {"f_min": 3e-3, "f_max": 3.05e-3}})
    torch.manual_seed(0)
    network = Network(one_bin, model._network.architecture)
    network.start_near(torch.tensor([5.0, 20.0]), torch.tensor([0.0, 2.0]))
    single, psd = Emulator(one_bin, network), np.geomspace(1e-48, 1e-31, 1500)
    count, foreground = (
        a.reshape(-1, 1) for a in np.meshgrid(np.arange(300), np.append(0, psd), indexing="ij")
    )
    density = np.exp(single.log_prob(None, count, foreground)).reshape(300, -1)
    pmf = density[:, 0] + np.trapezoid(density[:, 1:] * psd, np.log(psd), axis=1)
    assert pmf.sum() == pytest.approx(1, abs=1e-4)

    draws = single.sample(n=40_000, seed=0)
    assert abs(draws.n_resolved.mean() - pmf @ np.arange(300)) < 4 * draws.n_resolved.std() / 200
    assert abs((draws.foreground == 0).mean() - density[:, 0].sum()) < 4 * 0.5 / 200


def test_samples_follow_log_prob(model):
    """E[q(x | b) / q(x | a)] = 1 for x drawn at a, only if sample and log_prob agree."""
    draws = model.sample(n=40_000, seed=0)
    log_probs = model.log_prob({"separation_slope": [0.5, 0.502]}, draws.n_resolved, draws.foreground)
    ratio = np.exp(log_probs[1] - log_probs[0])
    assert ratio.std() > 0.1
    assert abs(ratio.mean() - 1) < 4 * ratio.std() / 200


def test_the_file_keeps_the_model(model, tmp_path):
    model.save(tmp_path / "copy.h5")
    copy, draws = Emulator.load(tmp_path / "copy.h5"), model.sample(n=20, seed=0)
    assert copy.problem == model.problem and copy.metadata == model.metadata
    np.testing.assert_array_equal(copy.sample(n=20, seed=0).foreground, draws.foreground)
    with pytest.raises(InputError, match="exists"):
        model.save(tmp_path / "copy.h5")


def test_another_kind_of_file_is_refused(training_set):
    with pytest.raises(InputError, match="'training set', but 'emulator' is needed"):
        Emulator.load(training_set)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"mass_mean": [0.6, 0.8]}, r"mass_mean is 0.8, but the emulator was trained on \[0.5, 0.7\]"),
        ({"n_binaries": 1e7}, "n_binaries is 1e.07, but the emulator was trained with it fixed"),
        ({"slope": 1}, "unknown parameter"),
    ],
)
def test_parameters_outside_the_training_range_are_refused_by_name(model, params, message):
    with pytest.raises(InputError, match=message):
        model.sample(params)
    with pytest.raises(InputError, match=message):
        model.log_prob(params, np.ones((1, 8)), np.zeros((1, 8)))


@pytest.mark.parametrize(
    ("count", "psd", "bins", "message"),
    [
        (1.5, 0, 8, "whole"),
        (-1, 0, 8, "whole"),
        (1, -1e-40, 8, "negative"),
        (1, np.nan, 8, "finite"),
        (1, 0, 9, "n, 8"),
    ],
)
def test_impossible_data_are_refused(model, count, psd, bins, message):
    with pytest.raises(InputError, match=message):
        model.log_prob(None, np.full((2, bins), count), np.full((2, bins), psd))
