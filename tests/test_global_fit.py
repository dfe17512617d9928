"""The miniature global fit of `examples/global_fit`."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import special


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples/global_fit")
    return importlib.import_module("fit")


def test_a_leaf_s_waveform_has_the_snr_and_the_phase_that_the_steps_assume(example):
    band = example.quick_band()
    rng = np.random.default_rng(0)
    leaves = importlib.import_module("band").with_phases(example.FixedPrior(band, 0, rng).rvs(400), rng)
    waves, _ = band.waveforms(leaves)
    ratios = 2 * (np.abs(waves) ** 2).sum(axis=(1, 2)) / band.snr(leaves, 0) ** 2
    assert ratios.mean() == pytest.approx(1, abs=0.015) and ratios.std() < 0.1
    at_zero, _ = band.waveforms(leaves * (np.arange(8) < 7))
    np.testing.assert_allclose(waves, at_zero * np.exp(-1j * leaves[:, 7, None, None]), atol=1e-9)
    sizes = np.linspace(0, 40, 81)
    bessel = list(map(importlib.import_module("kernels")._log_bessel, sizes))
    np.testing.assert_allclose(bessel, sizes + np.log(special.i0e(sizes)), atol=1e-4)


def test_with_no_likelihood_the_moves_and_the_jumps_return_the_prior(example):
    band = example.quick_band()
    rng = np.random.default_rng(0)
    counts = np.arange(200) * np.log(30) - special.gammaln(np.arange(200) + 1)
    prior = example.FixedPrior(band, band.noise, rng).prior._replace(counts=counts)
    # Below an SNR of 4 lie 6% of the prior and almost none of the births, so the moves must fill that in.
    data, weights = np.zeros((2, band.size), complex), np.zeros((17, 2, 2), complex)
    weights[8] = 1e-9 * np.eye(2)
    leaves = np.empty((0, 8))
    rows = []
    for _ in range(120):
        leaves = example.jump_binaries(band, leaves, data, weights, prior, 60, rng)
        leaves = example.move_binaries(band, leaves, data, weights, prior, 2, rng)
        share = (leaves[:, 1] - band.problem.grid.f_min) / band.problem.grid.bin_width
        is_faint = band.snr(leaves, band.noise) < 20
        rows.append(
            [len(leaves), *np.mean([is_faint, np.sin(leaves[:, 5]) ** 2, leaves[:, 3] ** 2, share], axis=1)]
        )
    for values, expected in zip(np.transpose(rows[20:]), [30, 11 / 16, 1 / 3, 1 / 3, 1 / 2], strict=True):
        error = values.std() / np.sqrt(array_stats.ess(values[None], method="mean"))
        assert values.mean() == pytest.approx(expected, abs=4.5 * error)


def test_the_short_form_finds_the_loud_binaries_and_the_foreground(example, tmp_path):
    band = example.quick_band()
    sky = example.Sky.draw(band, 1)
    loudest = np.flatnonzero(band.snr(sky.binaries, band.psd(sky.binaries[~sky.loud]).sum()) > 11)
    assert len(loudest)
    for result in example.fit(tmp_path, band, sky, 1, quick=True).values():
        # So short a chain has not settled its faint binaries. No loud one is missed.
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
