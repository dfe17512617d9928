import numpy as np
import pytest

from gbflow.simulator import Detector, InputError, Problem, Simulator, foreground_sky, waveform
from gbflow.simulator.detectors import constellation
from gbflow.simulator.physics import sky
from gbflow.simulator.populations.foreground_sky import UnresolvedPower

GRID = {"f_min": 1.5e-3, "f_max": 1.6e-3, "bin_width": 1e-4}


@pytest.mark.parametrize(
    "params", [{"n_binaries": 1.5e7}, {"disk_height": 0.7, "bulge_fraction": 0.4, "snr_scatter": 0}]
)
def test_the_sky_and_its_scatter_are_those_of_the_binaries_that_are_left(params):
    problem = Problem("milky_way", grid=GRID)
    table = (
        Simulator(problem)
        .sample(params | {"snr_threshold": 0.1, "snr_scatter": 0}, seed=0, resolved=True)
        .resolved[0]
    )
    hyperparameters = problem.complete(params)
    predicted = foreground_sky(params, problem=problem)
    rng = np.random.default_rng(0)
    snr = Detector().strain(table) / problem.strain_error(
        problem.noise_psd(hyperparameters) + predicted.foreground
    )
    left = snr + rng.normal(0, hyperparameters["snr_scatter"], len(snr)) < 7
    plain, along, across = constellation.direction_moments(*(table[name][left] for name in sky.SKY))
    square = table["cos_inclination"][left, None] ** 2
    angle = rng.uniform(0, 2 * np.pi, square.shape)
    each = plain + (1 - square) ** 2 / (1 + 6 * square + square**2) * (
        np.cos(angle) * along + np.sin(angle) * across
    )
    each *= waveform.strain(table)[left, None] ** 2 * problem.psd_per_strain_squared
    psds = each @ constellation.YEARLY_MEAN

    assert psds.sum() == pytest.approx(predicted.foreground[0], abs=4 * np.linalg.norm(psds))
    departures = (each - psds[:, None] * predicted.moments) / psds.sum()
    errors = np.linalg.norm(departures, axis=0)
    assert (np.abs(departures.sum(axis=0)) < 4.5 * errors).all() and errors.max() < 0.08
    covariance, _ = UnresolvedPower(problem)(hyperparameters).scatter(predicted.foreground)
    squares = (departures**2).sum(axis=1)
    assert np.trace(covariance[0]) == pytest.approx(squares.sum(), abs=4 * np.linalg.norm(squares))


def test_the_threshold_removes_the_near_binaries_so_the_modulation_grows():
    problem = Problem("milky_way", grid=GRID)
    left, whole = (foreground_sky({"snr_threshold": snr}, problem=problem) for snr in (7, 1e4))
    sizes = [abs(constellation.modulation(each.moments, each.orbit)[0, 1]) for each in (left, whole)]
    assert sizes[0] > sizes[1] + 0.1
    assert left.power @ left.solid_angle == pytest.approx(1)
    of_map = (left.power * left.solid_angle) @ constellation.direction_moments(left.longitude, left.latitude)[
        0
    ]
    np.testing.assert_allclose(of_map / (of_map @ constellation.YEARLY_MEAN), left.moments, atol=1e-9)
    pattern = left.pattern(times := np.linspace(0, 5e7, 5))
    waves = np.exp(2j * np.pi * np.outer(np.arange(9), times) / constellation.YEAR)
    np.testing.assert_allclose(pattern[:, 0].T, (left.harmonics[0] @ waves).real, atol=1e-9)


def test_a_second_population_with_no_sky_dilutes_the_modulation():
    both = Problem({"components": ["milky_way", "toy"]}, grid=GRID)
    level = foreground_sky(problem=both).foreground
    drawn = Simulator(both, method="aggregate").sample(n=200, seed=0).foreground
    assert abs(level - drawn.mean()) < 4 * drawn.std() / np.sqrt(200) + 0.003 * level
    alone, mixed = (
        foreground_sky(problem=each, foreground=level) for each in (Problem("milky_way", grid=GRID), both)
    )
    share = alone.moments - constellation.ISOTROPIC, mixed.moments - constellation.ISOTROPIC
    assert 0 < np.linalg.norm(share[1]) < 0.99 * np.linalg.norm(share[0])


def test_a_population_with_no_sky_is_refused():
    with pytest.raises(InputError, match="a place for the Sun"):
        foreground_sky(problem=Problem())
    with pytest.raises(InputError, match="one per bin"):
        foreground_sky(problem=Problem("milky_way", grid=GRID), foreground=[1e-40, 1e-40])
