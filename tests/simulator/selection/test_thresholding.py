import astropy.units as u
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gbflow.simulator import Grid, InputError, Problem, threshold, waveform
from gbflow.simulator.selection import thresholding
from gbflow.simulator.selection.thresholding import RunningThreshold

PROBLEM = Problem()


def strain_of(snr, j=40):
    """The strain that has this SNR in bin j's instrument noise."""
    f, detector = PROBLEM.grid.centres[j], PROBLEM.detector
    return np.asarray(snr, float) * np.sqrt(
        detector.noise_psd(f) / (detector.duration * detector.response(f))
    )


def both(frequency, strain, params=None, problem=PROBLEM):
    frequency, strain = np.asarray(frequency, float), np.asarray(strain, float)
    split = threshold(frequency, strain, params, problem=problem)
    n_resolved, foreground, resolved = thresholding.reference_threshold(
        frequency, strain, problem, problem.complete(params)
    )
    np.testing.assert_array_equal(split.n_resolved, n_resolved)
    np.testing.assert_array_equal(split.resolved, resolved)
    np.testing.assert_allclose(split.foreground, foreground, rtol=1e-10, atol=0)
    return split


def in_one_bin(snr):
    return both(np.full(len(snr), PROBLEM.grid.centres[40]), strain_of(snr))


edges = PROBLEM.grid.edges[[0, 1, 40, 41, 93, 94]]
frequencies = st.sampled_from([*edges, *np.nextafter(edges, 1), *PROBLEM.grid.centres[39:42], 0.0, 1e-5, 0.1])
snrs = st.one_of(st.floats(0.1, 60), st.floats(6, 9), st.sampled_from([0, 1e-6, 1e9]))
groups = st.lists(st.tuples(frequencies, snrs, st.sampled_from([1, 1, 2, 7, 150])), max_size=40)


def catalogue(rows):
    f, snr, copies = np.array(rows, float).reshape(-1, 3).T
    order = np.random.default_rng(len(rows)).permutation(int(copies.sum()))
    return np.repeat(f, copies.astype(int))[order], strain_of(np.repeat(snr, copies.astype(int)))[order]


@settings(max_examples=400)
@given(groups, st.sampled_from([0.37, 7.01, 83.1, 211.0]))
def test_tuned_equals_reference_with_ties_edges_and_loud_sources(rows, rho):
    both(*catalogue(rows), {"snr_threshold": rho})


@given(groups, st.integers(1, 200))
def test_streaming_in_any_chunks_gives_the_same_result(rows, chunk):
    f, h = catalogue(rows)
    params = {"snr_threshold": 7.01}
    whole = both(f, h, params)
    running = RunningThreshold.at(PROBLEM, PROBLEM.complete(params), np.random.default_rng(0))
    for start in range(0, len(f), chunk):
        running.add(f[start : start + chunk], h[start : start + chunk])
    np.testing.assert_array_equal(running.rows, np.flatnonzero(whole.resolved))
    np.testing.assert_allclose(running.foreground, whole.foreground, rtol=1e-10, atol=0)


@settings(max_examples=15)
@given(st.integers(0, 2**32), st.sampled_from([5e-5, 1e-5, 1e-7, 4.7e-3]), st.floats(-0.5, 1.5))
def test_tuned_equals_reference_on_galaxies(seed, width, slope):
    problem = Problem(grid={"bin_width": width, "f_max": 5e-3 if width > 1e-6 else 4e-4})
    params = {name: float(v) for name, v in problem.complete({"separation_slope": slope}).items()}
    binaries = problem.population.draw(params, 200_000, np.random.default_rng(seed))
    both(waveform.frequency(binaries), waveform.strain(binaries), problem=problem)


def test_a_lone_source_is_resolved_from_the_threshold_up():
    assert [in_one_bin([snr]).n_resolved.sum() for snr in (6.999, 7.001)] == [0, 1]


def test_a_passing_source_below_a_failing_one_is_unresolved():
    assert in_one_bin([7.01]).resolved.all()
    assert in_one_bin([7.01, 7.02, 100]).resolved.tolist() == [False, False, True]


def test_ties_stand_or_fall_together():
    assert in_one_bin([10] * 50).resolved.all()
    assert not in_one_bin([10] * 100).resolved.any()


def test_one_very_loud_source_does_not_swamp_the_sum():
    faint, with_loud = in_one_bin([1e-3, 2e-3]), in_one_bin([1e-3, 1e12, 2e-3])
    assert with_loud.foreground[40] == faint.foreground[40] > 0


def test_empty_and_cleared_bins_have_exactly_no_foreground():
    assert not both([], []).foreground.any()
    assert not in_one_bin([50, 500]).foreground.any()


@pytest.mark.parametrize(
    "edge", [np.linspace(3e-4, 5e-3, 95), 3e-4 + 5e-5 * np.arange(95), np.arange(6, 101) / 20_000]
)
def test_a_bin_holds_its_upper_edge_and_not_its_lower(edge):
    assert Grid().locate(edge).tolist() == list(range(-1, 94))
    assert Grid().locate(edge * (1 + 1e-12)).tolist() == [*range(94), -1]
    assert both(edge, np.full(95, 1e-18)).n_resolved.tolist() == [1] * 94


def test_quantities_are_converted():
    assert threshold([2.31] * u.mHz, [1e-20]).n_resolved[40] == 1


@pytest.mark.parametrize(
    ("frequency", "strain", "message"),
    [
        ([1e-3, np.nan], [1e-22, 1e-22], "frequency must be finite, but is nan at index 1"),
        ([1e-3], [-1e-22], "strain must be between"),
        ([-1e-3], [1e-22], "frequency must not be negative"),
        ([1e-3, 2e-3], [1e-22], "one length"),
        (["a"], [1e-22], "frequency cannot be read"),
        ([1] * u.kg, [1e-22], "frequency is in kg"),
    ],
)
def test_bad_arrays_are_refused(frequency, strain, message):
    with pytest.raises(InputError, match=message):
        threshold(frequency, strain)
