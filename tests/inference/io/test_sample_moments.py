import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from gbflow.inference.io.sample_moments import Moments, normal_likelihood
from gbflow.simulator.physics import sky


def summary(samples, log_weights=None, pieces=1):
    size = len(next(iter(samples.values())))
    samples = {"frequency": np.full(size, 1e-3), "strain": np.ones(size)} | samples
    log_weights = np.zeros(size) if log_weights is None else log_weights
    moments = Moments()
    for rows in np.array_split(np.arange(size), pieces):
        moments.add(np.full(len(rows), 2000), {n: own[rows] for n, own in samples.items()}, log_weights[rows])
    return {name: values[0] for name, values in moments.summary(np.array([2000])).items()}


@given(st.floats(-0.3, 1.4), st.floats(0.15, 0.6))
def test_the_moments_of_a_truncated_normal_give_it_back(centre, width):
    truncated = stats.truncnorm(-centre / width, (1 - centre) / width, centre, width)
    found = normal_likelihood(
        np.array([truncated.mean()]), np.array([truncated.var()]), np.array([1e9]), 0.0, 1.0, True
    )
    np.testing.assert_allclose(np.ravel(found), [centre, width], atol=2e-3)


def test_samples_cut_at_a_threshold_give_the_whole_likelihood():
    strain = np.random.default_rng(0).normal(7.3, 1, 100_000)
    found = summary({"strain": strain[strain > 7]})
    assert (found["strain"], found["strain_error"]) == pytest.approx((7.3, 1), abs=0.06)


def test_flat_samples_carry_no_information():
    rng = np.random.default_rng(0)
    flat = {name: rng.uniform(-1, 1, 4000) for name in ("frequency_derivative", "cos_inclination")}
    found = summary(flat | sky.angles((v := rng.normal(size=(3, 4000))) / np.linalg.norm(v, axis=0)))
    assert np.isnan(
        [found[name] for name in ("frequency_derivative", "abs_cos_inclination", "sky_error")]
    ).all()


@pytest.mark.parametrize(("longitude", "latitude"), [(0.0, 0.2), (3.0, 1.56)])
def test_an_ellipse_is_recovered_across_the_seam_and_the_pole(longitude, latitude):
    centre, east, north = sky.local_axes(longitude, latitude)
    offsets = np.exp(0.5j) * ([0.03, 0.01j] @ np.random.default_rng(0).normal(size=(2, 20_000)))
    vectors = centre[:, None] + np.outer(east, offsets.real) + np.outer(north, offsets.imag)
    found = summary(sky.angles(vectors / np.linalg.norm(vectors, axis=0)))
    assert sky.unit_vectors(*(found[name] for name in sky.SKY)) == pytest.approx(centre, abs=1e-3)
    assert (found["sky_error"], found["sky_error_minor"]) == pytest.approx((0.03, 0.01), rel=0.025)
    rotation = (found["ecliptic_longitude"] - longitude + np.pi) % (2 * np.pi) - np.pi
    assert found["sky_error_angle"] + rotation * np.sin(latitude) == pytest.approx(0.5, abs=0.02)
    assert not found["is_bimodal"]


@pytest.mark.parametrize("share", [0.5, 0.1])
def test_two_modes_in_latitude_are_noticed(share):
    rng = np.random.default_rng(0)
    latitude = rng.normal(0.3, 0.02, 500) * rng.choice([-1, 1], 500, p=[share, 1 - share])
    assert summary({"ecliptic_longitude": np.ones(500), "ecliptic_latitude": latitude})["is_bimodal"]


@given(st.integers(1, 20), st.floats(-1e4, 1e4))
def test_neither_the_chunks_nor_the_prior_s_constant_matter(pieces, constant):
    rng = np.random.default_rng(0)
    samples = {"strain": rng.normal(1e-22, 1e-23, 200), "frequency_derivative": rng.normal(0, 1e-17, 200)}
    log_weights = rng.normal(0, 0.3, 200)
    whole = summary(samples, log_weights)
    assert summary(samples, log_weights + constant, pieces) == pytest.approx(
        whole, rel=1e-9, abs=0, nan_ok=True
    )
    assert whole["strain"] == pytest.approx(
        np.average(samples["strain"], weights=np.exp(log_weights)), abs=1e-30
    )


def test_a_weight_that_dwarfs_all_earlier_ones_leaves_them_no_influence():
    rng = np.random.default_rng(0)
    samples = {name: rng.normal(1, 0.05, 200) for name in ("strain", *sky.SKY)}
    log_weights = np.repeat([0.0, 800.0], 100)
    found, expected = summary(samples, log_weights), summary({n: x[100:] for n, x in samples.items()})
    for name in ("strain", "strain_error", "sky_error", "sky_error_minor", "effective_samples", "is_bimodal"):
        assert found[name] == pytest.approx(expected[name], rel=1e-9)
