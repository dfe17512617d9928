"""The miniature global fit of `examples/global_fit`."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import special


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "examples/global_fit")
    return importlib.import_module("fit")


def test_a_source_s_waveform_has_the_snr_and_the_phase_that_the_steps_assume(example):
    band = example.quick_band()
    rng = np.random.default_rng(0)
    sources = importlib.import_module("band").with_phases(example.FixedPrior(band, 0, rng).rvs(400), rng)
    waves, _ = band.waveforms(sources)
    ratios = 2 * (np.abs(waves) ** 2).sum(axis=(1, 2)) / band.snr(sources, 0) ** 2
    assert ratios.mean() == pytest.approx(1, abs=0.015) and ratios.std() < 0.1
    at_zero, _ = band.waveforms(sources * (np.arange(8) < 7))
    np.testing.assert_allclose(waves, at_zero * np.exp(-1j * sources[:, 7, None, None]), atol=1e-9)
    sizes = np.linspace(0, 40, 81)
    bessel = list(map(importlib.import_module("kernels")._log_bessel, sizes))
    np.testing.assert_allclose(bessel, sizes + np.log(special.i0e(sizes)), atol=1e-4)


@pytest.mark.slow
def test_with_data_drawn_from_the_sources_at_each_iteration_the_steps_return_the_prior(example):
    band = example.quick_band()
    rng = np.random.default_rng(0)
    births = example.FixedPrior(band, -0.95 * band.noise, rng)  # whose SNR in the noise is then about 1.6
    counts = np.arange(200) * np.log(30) - special.gammaln(np.arange(200) + 1)
    prior = example.Prior(
        counts, lambda rows: births.logpdf(rows) + np.log(0.75 * (1 + rows[:, 3] ** 2)), births
    )
    weights = band.weights(band.whittle.covariance(0, sky=example.foreground_sky(problem=band.problem)))
    sources = np.empty((0, 8))
    rows = []
    for iteration in range(130):
        data = band.signal(sources) + rng.standard_normal((2, band.size, 2)).view(complex)[..., 0] / np.sqrt(
            2
        )
        sources = example.jump_binaries(
            band, sources, data, weights, prior, 200 if iteration < 5 else 20, rng
        )
        sources = example.move_binaries(band, sources, data, weights, prior, 3, rng)
        share = (sources[:, 1] - band.problem.grid.f_min) / band.problem.grid.bin_width
        log_snr = np.log(band.snr(sources, -0.95 * band.noise) / 7)
        rows.append(
            [len(sources), *np.mean([log_snr, np.sin(sources[:, 5]) ** 2, sources[:, 3] ** 2, share], axis=1)]
        )
    for values, expected in zip(np.transpose(rows[5:]), [30, 0, 1 / 3, 2 / 5, 1 / 2], strict=True):
        error = values.std() / np.sqrt(array_stats.ess(values[None], method="mean"))
        assert values.mean() == pytest.approx(expected, abs=5 * error)


def test_the_short_form_finds_the_loud_binaries_and_the_foreground(example, tmp_path):
    band = example.quick_band()
    sky = example.Sky.draw(band, 1)
    loudest = np.flatnonzero(band.snr(sky.binaries, band.psd(sky.binaries[~sky.loud]).sum()) > 11)
    assert len(loudest)
    for result in example.fit(tmp_path, band, sky, 1, quick=True).values():
        # So short a chain has not converged on its faint binaries, but it misses no loud one.
        assert np.isin(loudest, result.found).all()
        assert result.samples["foreground"].mean() == pytest.approx(
            result.truths["foreground"], rel=4.5 / np.sqrt(band.size)
        )
        assert set(band.problem.priors) <= set(result.samples)


@pytest.mark.slow
def test_the_full_form_covers_the_count_and_the_parameters(example, tmp_path):
    band = example.Band()
    result = example.fit(tmp_path, band, example.Sky.draw(band, 0), 0)["population block"]
    for name, values in result.samples.items():
        assert abs(values.mean() - result.truths[name]) < 4 * values.std(), name
