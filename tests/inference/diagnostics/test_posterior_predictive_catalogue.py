"""The posterior predictive checks of the resolved binaries' distributions."""

from dataclasses import replace

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import BarycentricMeanEcliptic, SkyCoord
from scipy import stats

from gbflow.inference import Chain, Likelihood, SamplerSettings, infer, observe
from gbflow.inference.completeness import strain_noise
from gbflow.inference.diagnostics.posterior_predictive import (
    CHECKS,
    N_REPLICAS,
    _compare,
    check_catalogue,
    checked_quantities,
    draw_replicas,
    failures,
)
from gbflow.reports import page
from gbflow.simulator import Detector, Problem
from gbflow.simulator.physics import sky


@pytest.fixture(scope="module")
def judge(measured):
    """The failures of a changed catalogue, against replicas at the truth."""
    noise = strain_noise(measured.problem, measured.resolved, measured.psd)
    params = measured.problem.complete({"disk_height": np.full(N_REPLICAS, 0.3)})
    replicas = draw_replicas(measured, params, noise, 1, np.random.default_rng(0))

    def failed(data):
        checks = check_catalogue(data, replicas, noise)
        assert list(checks) == list(CHECKS)
        return "\n".join(failures(checks, None))

    return failed


def test_the_right_model_passes(judge, measured):
    assert not judge(measured)


def test_missed_faint_binaries_fail_the_snr_alone_and_name_the_cure(judge, measured):
    snr = measured.strain / measured.resolved["strain_error"]
    found = judge(measured._without(snr < 18))
    assert "the check of SNR fails" in found and "use --complete_above 15" in found
    assert "chirp mass" not in found and "latitude" not in found


def test_heavier_binaries_fail_the_chirp_mass(judge, measured):
    derivative = measured.resolved["frequency_derivative"] * np.resize([1, 1, 2], len(measured.bins))
    found = judge(replace(measured, resolved=measured.resolved | {"frequency_derivative": derivative}))
    assert "the check of chirp mass fails" in found and "SNR" not in found


def test_equatorial_angles_fail_the_latitude(judge, measured):
    ecliptic = sky.unit_vectors(*(measured.resolved[name] for name in sky.SKY))
    equatorial = sky.angles(sky.rotate(sky.TO_ECLIPTIC["icrs"].T, ecliptic))
    assert "check the frame" in judge(replace(measured, resolved=measured.resolved | equatorial))


def test_the_checked_quantities_recover_a_known_binary():
    place = SkyCoord(l=-40 * units.deg, b=12 * units.deg, frame="galactic").transform_to(
        BarycentricMeanEcliptic
    )
    true = {"frequency": 5e-3, "chirp_mass": 0.4, "distance": 3.0}
    true |= dict(zip(sky.SKY, (place.lon.rad, place.lat.rad), strict=True))
    true = {name: np.array([value]) for name, value in true.items()}
    seen = {name: true[name] for name in ("frequency", *sky.SKY)} | {"strain": Detector().strain(true)}
    seen["frequency_derivative"] = 5.8e-7 * 0.4 ** (5 / 3) * true["frequency"] ** (11 / 3)
    grid = Problem("milky_way").grid
    found = checked_quantities(seen, np.full(grid.n_bins, seen["strain"][0] / 20), Problem(grid=grid))
    np.testing.assert_allclose(np.ravel(list(found.values())), [5, 20, 0.4, 3, -40, 12], rtol=0.01)


@pytest.mark.parametrize("spread", [0, 0.3])
def test_p_values_are_uniform_with_or_without_a_wide_posterior(spread):
    rng = np.random.default_rng(0)
    means = np.geomspace(20, 500, 15) * np.exp(spread * rng.standard_normal((500, N_REPLICAS + 1, 1)))
    p_values = np.array([_compare(own[0], own[1:])["p_value"] for own in rng.poisson(means)])
    for level in (0.01, 0.1, 0.5):
        assert stats.binomtest(int((p_values < level).sum()), 500, level).pvalue > 1e-4


@pytest.mark.slow
def test_an_imperfect_fit_is_flagged_and_recovered_above_the_cut(narrow_milky_way, tmp_path):
    problem = narrow_milky_way.with_parameters(
        {"disk_height": 0.3, "primary_mass": 0.65, "n_binaries": "free"}
    )
    data = observe(problem=problem, fit={"half_snr": 18}, sigma_dex=0.01)
    settings = SamplerSettings(temperatures=1, warmup_steps=25, target_ess=500)
    with pytest.warns(UserWarning, match="use --complete_above 15"):
        infer(Likelihood(data, resolved_term="none"), tmp_path / "whole", settings)
    assert "--complete_above" in Chain.load(tmp_path / "whole").summary()["misfits"][0]
    chain = infer(
        Likelihood(data.within(4.25e-3).complete_above(24), resolved_term="none"), tmp_path, settings
    )
    assert not chain.misfits and abs(chain.flat.mean() - 2.6e7) < 3.5 * chain.flat.std()
    page.write_run(tmp_path, Chain.load(tmp_path))
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "all 7 checks" in text and "complete above SNR 24" in text and "3 of the grid" in text


def test_a_narrow_posterior_at_an_edge_of_its_prior_is_named(chain_folder):
    chain = Chain.load(chain_folder)
    assert not chain.at_prior_edge
    rng = np.random.default_rng(0)
    for masses, expected in (
        (0.5 + rng.exponential(1e-3, chain.samples.shape[:2]), ["mass_mean"]),
        (0.7 - np.abs(rng.normal(0, 1e-3, chain.samples.shape[:2])), ["mass_mean"]),
        (rng.normal(0.505, 1e-3, chain.samples.shape[:2]), []),
        (rng.uniform(0.5, 0.7, chain.samples.shape[:2]), []),
    ):
        moved = replace(chain, samples=np.dstack([masses, chain.samples[..., 1]]))
        assert moved.summary()["at_prior_edge"] == expected
        assert any("edge of its prior" in warning for warning in moved.warnings) == bool(expected)
