import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from gbflow.inference import Whittle
from gbflow.simulator import InputError, Problem
from gbflow.simulator.detectors import tdi

PROBLEM = Problem(grid={"f_min": 1e-3, "f_max": 1.2e-3})
SEGMENT = 2e5
FREQUENCY = np.arange(201, 241) / SEGMENT
NOISE_PSD = PROBLEM.noise_psd(PROBLEM.complete())
FOREGROUND = NOISE_PSD * [0, 1, 5, 20]
WIDE = Problem(grid={"f_min": 1e-4, "f_max": 2.5e-2, "bin_width": 1e-6})


def turning_response(whittle, segments):
    """A sky that favours one mixture of the channels, and turns."""
    angle = 2 * np.pi * np.arange(segments) / segments
    favoured = np.column_stack([np.cos(angle), np.sin(angle) * np.exp(0.7j), 0 * angle]) @ whittle._to_aet
    size = np.trace(whittle.response, axis1=1, axis2=2)[:, None, None]
    return 0.3 * whittle.response + size * (favoured[:, :, None] * favoured[:, None].conj())[:, None]


def pooled_log_likelihood(whittle, residual, foreground, squares):
    amplitudes = dict(zip(("oms_noise", "acceleration_noise"), np.sqrt(squares), strict=True))
    constant, starts, modes = whittle._pool(residual).modes(amplitudes, NOISE_PSD)
    variance = 1 + modes[:, 2] * np.repeat(foreground / NOISE_PSD, np.diff(starts))
    return constant - (modes[:, 0] * np.log(variance) + modes[:, 1] / variance).sum()


@pytest.mark.parametrize("generation", [1, 2])
@pytest.mark.parametrize("channels", ["XYZ", "AET"])
def test_noise_and_foreground_are_those_of_lisaanalysistools(channels, generation, data):
    theirs = np.genfromtxt(data / "tdi_noise.csv", delimiter=",", names=True, skip_header=2)
    frequency = theirs["frequency"]
    whittle = Whittle(frequency, 1e6, WIDE, channels=channels, generation=generation)
    noise = {"oms_noise": 0.8, "acceleration_noise": 1.3}
    ours = whittle.covariance(0, noise)
    added = whittle.covariance(1e-36, noise) - ours
    entries = (
        {"X": (0, 0), "XY": (0, 1), "YZ": (1, 2)}
        if channels == "XYZ"
        else {"A": (0, 0), "E": (1, 1), "T": (2, 2)}
    )
    for name, (i, k) in entries.items():
        np.testing.assert_allclose(ours[:, i, k], theirs[f"{name}{generation}"], rtol=1e-7)
        if generation == 1 and name != "T":  # their response is the long-wavelength one, which has no T
            low = frequency < 2e-3
            np.testing.assert_allclose(added[low, i, k], theirs[f"{name}1_foreground"][low], rtol=5e-3)


@given(st.integers(0, 2**32), st.floats(0.5, 2), st.floats(0, 100), st.booleans())
def test_xyz_and_aet_give_the_same_likelihood(seed, oms, scale, turning):
    in_aet = np.random.default_rng(seed).normal(size=(4, 3, 40, 2)).view(complex)[..., 0] * 1e-19
    values = []
    for channels, residual in (("AET", in_aet), ("XYZ", tdi.AET_FROM_XYZ.T @ in_aet)):
        whittle = Whittle(FREQUENCY, SEGMENT, PROBLEM, channels=channels)
        if turning:
            whittle = Whittle(
                FREQUENCY, SEGMENT, PROBLEM, channels=channels, response=turning_response(whittle, 4)
            )
        arguments = residual, scale * FOREGROUND
        values.append(
            [
                whittle.log_likelihood(*arguments, {"oms_noise": oms}),
                pooled_log_likelihood(whittle, *arguments, [oms, 1]),
            ]
        )
    np.testing.assert_allclose(*values, rtol=1e-7)


def test_the_likelihood_is_the_normalised_density_of_the_real_and_imaginary_parts():
    plain = Whittle(FREQUENCY, SEGMENT, PROBLEM)
    whittle = Whittle(FREQUENCY, SEGMENT, PROBLEM, response=turning_response(plain, 3))
    residual, total = whittle.simulate(FOREGROUND, seed=0), 0.0
    for (segment, i), _ in np.ndenumerate(residual[:, 0]):
        c, r = 1e36 * SEGMENT / 4 * whittle.covariance(FOREGROUND)[segment, i], 1e18 * residual[segment, :, i]
        normal = stats.multivariate_normal(cov=np.block([[c.real, -c.imag], [c.imag, c.real]]))
        total += normal.logpdf(np.append(r.real, r.imag)) + 6 * np.log(1e18)
    assert whittle.log_likelihood(residual, FOREGROUND) == pytest.approx(total, rel=1e-10)


def test_sinusoids_have_the_simulators_snr_and_add_up_to_its_foreground():
    """Time series in A, transformed as the docstring says."""
    rng, whittle, n = np.random.default_rng(0), Whittle(FREQUENCY, SEGMENT, PROBLEM), 600
    strain, time, middle = 1e-22, np.arange(1024) * SEGMENT / 1024, slice(10, 30)
    frequency = rng.uniform(0.9e-3, 1.3e-3, (100, n, 1))
    response = tdi.sky_response(PROBLEM.detector, frequency.ravel())[:, :1].reshape(frequency.shape)
    series = [
        (strain * np.sqrt(r) * np.cos(2 * np.pi * (f * time + rng.random(f.shape)))).sum(axis=0)
        for f, r in zip(frequency, response, strict=True)
    ]
    power = 2 / SEGMENT * np.abs(np.fft.rfft(series)[:, 201:241] * time[1]) ** 2
    foreground = n / 8 * strain**2 * PROBLEM.psd_per_strain_squared
    noise = whittle.covariance(0)[:, 0, 0]
    ratio = (power / (whittle.covariance(foreground)[:, 0, 0] - noise))[:, middle]
    assert ratio.mean() == pytest.approx(1, abs=4 / np.sqrt(ratio.size) + 0.01)  # 1% leaks out of the band

    snr_squared = 2 * SEGMENT * strain**2 * whittle.response[:, 0, 0] / noise  # A and E
    simulators = (
        SEGMENT * strain**2 * PROBLEM.detector.response(FREQUENCY) / PROBLEM.detector.noise_psd(FREQUENCY)
    )
    np.testing.assert_allclose(snr_squared, simulators, rtol=3e-3)


@pytest.mark.parametrize("turning", [False, True])
def test_pooled_modes_change_as_the_plain_likelihood_does(turning):
    whittle = Whittle(FREQUENCY, SEGMENT, PROBLEM, channels="XYZ")
    if turning:
        whittle = Whittle(FREQUENCY, SEGMENT, PROBLEM, channels="XYZ", response=turning_response(whittle, 50))
    residual = whittle.simulate(FOREGROUND, segments=50, seed=1)
    cases = [(FOREGROUND, 1, 1), (1.1 * FOREGROUND + 0.1 * NOISE_PSD, 1, 1), (FOREGROUND, 1.03, 0.95)]
    plain = [
        whittle.log_likelihood(residual, s, {"oms_noise": a, "acceleration_noise": b}) for s, a, b in cases
    ]
    pooled = [pooled_log_likelihood(whittle, residual, s, [a * a, b * b]) for s, a, b in cases]
    assert np.abs(np.diff(plain)).min() > 0.5
    np.testing.assert_allclose(np.diff(pooled), np.diff(plain), atol=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda w: Whittle(1e3 * FREQUENCY, SEGMENT, PROBLEM), "outside the grid"),
        (lambda w: Whittle(FREQUENCY, SEGMENT / 2, PROBLEM), "rise by at least"),
        (lambda w: Whittle(FREQUENCY[::-1], SEGMENT, PROBLEM), "rise by at least"),
        (lambda w: Whittle([], SEGMENT, PROBLEM), "must list from 1"),
        (lambda w: Whittle(FREQUENCY, SEGMENT, PROBLEM, channels="AE"), "unknown channels"),
        (lambda w: Whittle(FREQUENCY, SEGMENT, PROBLEM, response=-w.response), "no negative eigenvalue"),
        (lambda w: Whittle(FREQUENCY, SEGMENT, PROBLEM, response=w.response[1:]), "of shape"),
        (lambda w: w.covariance(FOREGROUND[1:]), "one per bin"),
        (lambda w: w.covariance(0, {"oms": 1}), "unknown noise key"),
        (lambda w: w.log_likelihood(np.zeros((3, 40)), 0), "must be complex"),
        (lambda w: w.log_likelihood(np.zeros((40, 3), complex), 0), "of shape"),
        (lambda w: w.log_likelihood(np.full((3, 40), np.nan * 1j), 0), "not finite"),
        (lambda w: w._pool(np.full((3, 40), np.nan * 1j)), "not finite"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call(Whittle(FREQUENCY, SEGMENT, PROBLEM))
