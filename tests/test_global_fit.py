"""The miniature global fit of `examples/global_fit`."""

import importlib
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


def test_the_short_form_finds_the_loud_binaries_and_the_noise(example, tmp_path):
    sky, results = example.fit(example.emulator_in(tmp_path, quick=True), 0, 40)
    snr = np.array(
        [
            np.sqrt(4 / example.DURATION * (np.abs(example.signal(b[None])[0]) ** 2).sum() * 2)
            for b in sky.binaries
        ]
    )
    noise = {name: sky.parameters[name] for name in example.NOISE}
    loud = (snr / np.sqrt(example.WHITTLE.covariance(0, noise)[:, 0, 0].max()) > 12).sum()
    assert loud >= 3
    for result in results.values():
        true, _, false = result["found"]
        assert true >= loud and false <= 2
        # T alone measures it to 1 / (2 √3155).
        assert result["oms_noise"].mean() == pytest.approx(noise["oms_noise"], rel=4 * 0.009)
