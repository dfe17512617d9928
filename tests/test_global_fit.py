"""The miniature global fit of `examples/global_fit`."""

import importlib
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples/global_fit")
    return importlib.import_module("fit")


def test_the_waveform_is_the_transform_of_a_sinusoid(example):
    sky = importlib.import_module("sky")
    leaf, time = (
        np.array([[1e-21, 1.2345e-3, 0.3, 2.0]]),
        (np.arange(1 << 17) / (1 << 17) - 0.5) * sky.DURATION,
    )
    height = 2 / sky.DURATION * sky.peak_per_amplitude(leaf[:, 1]) * leaf[0, 0]
    series = height * np.cos(2 * np.pi * leaf[0, 1] * time + leaf[0, 2:, None])
    transform = np.fft.rfft(np.fft.ifftshift(series, axes=1)) * (time[1] - time[0])
    expected = transform[:, np.rint(sky.FREQUENCY * sky.DURATION).astype(int)]
    np.testing.assert_allclose(sky.signal(leaf)[:2], expected, atol=1e-3 * np.abs(expected).max())


def test_births_at_peaks_have_the_density_that_they_claim(example):
    """Weighted by another normalised density over their own, they average to 1."""
    rng = np.random.default_rng(0)
    births = example.PeakBirths(example.Sky.draw(rng).data, rng)
    np.random.seed(0)
    laws = dict(example.flat_laws()[0]["gb"].priors_in)
    laws[0] = type(laws[0])(0, 2 * np.quantile(births._amplitude, 0.999))
    births.prior_births = other = type(example.PHASES)(laws)
    leaves = births.rvs(50_000)
    weights = np.exp(other.logpdf(leaves) - births.logpdf(leaves))
    assert weights.min() < 0.01
    assert weights.mean() == pytest.approx(1, abs=4 * weights.std() / np.sqrt(len(weights)))


def test_the_noise_in_t_scatters_as_its_model_says(example):
    sky, scores = importlib.import_module("sky"), []
    for seed in range(100, 300):
        drawn = sky.Sky.draw(np.random.default_rng(seed), gaussian=True)
        psd = sky.WHITTLE.covariance(0, {name: drawn.parameters[name] for name in example.NOISE})[:, 2, 2]
        scores.append((np.mean(np.abs(drawn.data[2]) ** 2 / psd) * 2 / sky.DURATION - 1) * np.sqrt(len(psd)))
    assert abs(np.mean(scores)) < 4 / np.sqrt(200) and abs(np.std(scores) - 1) < 4 / np.sqrt(400)


def test_the_short_form_finds_the_loud_binaries_and_the_noise(example, tmp_path):
    sky, results = example.fit(example.emulator_in(tmp_path, quick=True), 0, example.QUICK_TURNS)
    noise = {name: sky.parameters[name] for name in example.NOISE}
    sinusoids = importlib.import_module("sky")
    variance = np.median(np.abs(sky.data[:2]) ** 2) / np.log(4)  # of the noise and the foreground together

    def above(leaves, snr):
        """Their frequencies, in units of 1 / T."""
        own = leaves[:, 0] * sinusoids.peak_per_amplitude(leaves[:, 1]) * np.sqrt(2 / variance)
        return leaves[own > snr, 1] * example.DURATION

    assert len(above(sky.binaries, 12)) >= 1
    for result in results.values():
        # So short a chain has not settled its faint binaries. No loud one is missed, and none invented.
        for loud, others in permutations([sky.binaries, result["confident"]]):
            assert (np.abs(above(loud, 12)[:, None] - above(others, 6)).min(axis=1) < 1).all()
        # T alone measures it to 1 / (2 √3155).
        assert result["oms_noise"].mean() == pytest.approx(noise["oms_noise"], rel=4 * 0.009)


@pytest.mark.slow
def test_the_full_form_recovers_the_count_and_the_parameters(example, tmp_path):
    sky, results = example.fit(example.emulator_in(tmp_path, quick=False), 0, example.TURNS)
    truths = {"count": sky.resolved.sum()} | {name: sky.parameters[name] for name in example.PROBLEM.priors}
    for name, truth in truths.items():
        values = results["population"][name]
        assert abs(values.mean() - truth) < 4 * values.std(), name
    assert sky.match(results["population"]["confident"])[0] > sky.match(results["flat"]["confident"])[0]
