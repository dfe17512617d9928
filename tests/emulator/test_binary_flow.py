import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from gbflow.emulator import binary_flow
from gbflow.emulator.binary_flow import N_COEFFICIENTS, BinaryFlow, Coordinates
from gbflow.simulator import Problem, waveform
from gbflow.simulator.detectors.constellation import CARTWHEEL
from gbflow.simulator.physics.observables import as_rows, observables


def random_coefficients(seed):
    return torch.from_numpy(np.random.default_rng(seed).normal(0, 0.5, N_COEFFICIENTS))


def log_prob(flow, cut, u, t, c=None):
    columns = np.broadcast_arrays(u, t, 0.0 if c is None else c)
    rows = torch.from_numpy(np.stack(columns, axis=-1))
    return (
        flow.log_prob(rows.view(-1, 3), torch.tensor([cut]).double(), c is not None)
        .view(rows.shape[:-1])
        .numpy()
    )


def nodes_above(cut):
    return cut + np.append(0, np.geomspace(1e-7, 80, 3000))


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.integers(0, 5000), st.floats(-12, 4))
def test_the_density_is_normalised_with_and_without_fdot(seed, count, cut):
    flow, t = BinaryFlow(random_coefficients(seed), torch.tensor(float(count)).double()), nodes_above(cut)
    mean_over_u = np.exp(log_prob(flow, cut, [[0.2], [0.8]], t)).mean(axis=0)
    assert integrate.simpson(mean_over_u, x=t) == pytest.approx(1, abs=1e-3)

    c, some = np.linspace(-60, 60, 6001), np.array([cut + 1e-3, max(cut, 0) + 1])
    joint = np.exp(log_prob(flow, cut, 0.3, some[:, None], c))
    np.testing.assert_allclose(
        integrate.simpson(joint, x=c), np.exp(log_prob(flow, cut, 0.3, some)), rtol=1e-3, atol=1e-9
    )


@pytest.mark.parametrize(("count", "cut"), [(0, -5.0), (1, 0.5), (200, 3.0)])
def test_draws_follow_the_density(count, cut):
    coefficients, n = random_coefficients(count), 20_000
    batch = BinaryFlow(coefficients.expand(n, -1), torch.full((n,), float(count)).double())
    drawn = batch.draw(np.full(n, cut), np.random.default_rng(0))
    flow = BinaryFlow(coefficients, torch.tensor(float(count)).double())
    u, t, c = np.linspace(0, 1, 101), nodes_above(cut)[::6], np.linspace(-25, 25, 501)
    joint = np.exp(log_prob(flow, cut, 0.5, t[:, None], c))
    marginals = (
        np.exp(log_prob(flow, cut, u, cut + 1)),
        np.trapezoid(joint, c),
        np.trapezoid(joint, t, axis=0),
    )
    for values, nodes, density in zip(drawn.T, (u, t, c), marginals, strict=True):
        below = integrate.cumulative_trapezoid(density, nodes, initial=0)
        assert stats.kstest(np.interp(values, nodes, below / below[-1]), "uniform").pvalue > 1e-5


def test_coordinates_are_the_chirp_mass_and_the_distance():
    problem, bins = Problem(), np.array([40])
    binary = {
        "frequency": problem.grid.centres[bins],
        "chirp_mass": np.array([0.5]),
        "distance": np.array([3.0]),
    }
    ((u, t, c),) = Coordinates(problem).forward(as_rows(observables(binary, CARTWHEEL)), bins)
    assert (u, c, t - c) == pytest.approx((0.5, 10 / 3 * np.log(0.5), -2 * np.log(3)), abs=1e-3)
    psd = waveform.strain(binary) ** 2 * problem.psd_per_strain_squared[bins]
    assert Coordinates(problem).cut(psd, bins)[0] == pytest.approx(t)


@given(st.floats(1e-24, 1e-20), st.floats(0.01, 0.99), st.floats(-1e-16, 1e-16), st.integers(0, 93))
def test_coordinates_invert_and_know_their_jacobian(amplitude, u, fdot, bin_):
    grid, coordinates = Problem().grid, Coordinates(Problem())
    row = np.array([amplitude, grid.edges[bin_] + u * grid.bin_width, fdot])
    there = coordinates.forward(row, bin_)
    np.testing.assert_allclose(coordinates.inverse(there, bin_), row, rtol=1e-9, atol=1e-30)
    steps = [
        coordinates.inverse(there + step, bin_) - coordinates.inverse(there - step, bin_)
        for step in 1e-5 * np.eye(3)
    ]
    assert np.linalg.slogdet(np.array(steps) / 2e-5)[1] == pytest.approx(
        -coordinates.log_jacobian(row), abs=1e-4
    )


def test_the_frequency_derivative_is_legworks():
    import astropy.units as u
    from legwork import utils

    binary = {"mass_1": np.array([0.5]), "mass_2": np.array([0.25]), "frequency": np.array([2.6e-3])}
    theirs = utils.fn_dot(utils.chirp_mass(0.5 * u.Msun, 0.25 * u.Msun), 1.3e-3 * u.Hz, 0.0, 2)
    assert waveform.frequency_derivative(binary)[0] == pytest.approx(
        theirs.to_value(u.Hz / u.s), rel=1e-7, abs=0
    )


def test_training_gains_nothing_by_moving_the_mass_far_beneath_the_cut():
    """One narrow term of no weight sits on the data, and the floor under the others takes its height."""
    coefficients = torch.zeros(N_COEFFICIENTS)
    *_, v_logit, v_mean, _, _ = coefficients.split(binary_flow._SIZES)
    v_mean[1:] = -30
    v_logit[0] = -80
    flow = BinaryFlow(coefficients, torch.tensor(5.0))
    arguments = torch.tensor([[0.5, 0.5, 0.0]]), torch.zeros(1), True
    assert flow.log_prob(*arguments) > 10 and flow.log_prob(*arguments, for_training=True) < -10
