"""The soft threshold and the physical convention, in thresholding and in every sampler."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from gbflow.simulator import InputError, Problem, Simulator, threshold, write_training_set
from gbflow.simulator.physics import sky
from gbflow.simulator.selection import thresholding
from gbflow.simulator.selection.thresholding import RunningThreshold

GRID = {"f_min": 1e-3, "f_max": 3e-3, "bin_width": 2.5e-4}
PHYSICAL = Problem(grid=GRID, convention="physical")


def least_p_value(first, second):
    pairs = [(getattr(first, name), getattr(second, name)) for name in ("n_resolved", "foreground")]
    p = np.concatenate([stats.ks_2samp(*pair, method="asymp").pvalue for pair in pairs])
    return p.min() * len(p)


def catalogue(seed, size):
    rng = np.random.default_rng(seed)
    return rng.uniform(9e-4, 3.1e-3, size), 10 ** rng.normal(-22.7, 0.5, size)


@settings(max_examples=40)
@given(
    st.integers(0, 4000),
    st.sampled_from([0.3, 1, 3]),
    st.integers(1, 3000),
    st.sampled_from(list(sky.CONVENTIONS)),
)
def test_the_resolved_are_those_whose_final_snr_plus_n_reaches_the_threshold(
    size, scatter, chunk, convention
):
    problem = Problem(grid=GRID, convention=convention)
    f, h = catalogue(size, size)
    complete = problem.complete({"snr_scatter": scatter})
    offsets = np.random.default_rng(5).normal(0, scatter, size)
    split = threshold(f, h, complete, problem=problem, seed=5)
    counts, foreground, resolved = thresholding.reference_threshold(f, h, problem, complete, offsets)
    np.testing.assert_array_equal(split.resolved, resolved)
    np.testing.assert_array_equal(split.n_resolved, counts)
    np.testing.assert_allclose(split.foreground, foreground, rtol=1e-10, atol=0)

    bins = problem.grid.locate(f)
    response = problem.detector.response(problem.grid.centres)
    snr = h * np.sqrt(problem.detector.duration * response / (problem.noise_psd(complete) + foreground))[bins]
    np.testing.assert_array_equal(resolved, (snr + offsets >= 7) & (bins >= 0))

    running = RunningThreshold.at(problem, complete, np.random.default_rng(5))
    for start in range(0, size, chunk):
        running.add(f[start : start + chunk], h[start : start + chunk])
    np.testing.assert_array_equal(running.rows, np.flatnonzero(resolved))


@pytest.mark.parametrize("method", ["binaries", "aggregate", "reference"])
def test_physical_is_paper_with_half_the_strain_and_half_the_threshold(method):
    """Twice the noise amplitudes stand for half the strain, and make S four times as large."""
    size = {"n_binaries": 1e5}
    ours = Simulator(PHYSICAL, method=method).sample(size, 2, seed=0)
    same = size | {"snr_threshold": 3.5, "oms_noise": 2, "acceleration_noise": 2}
    theirs = Simulator(Problem(grid=GRID), method=method).sample(same, 2, seed=0)
    np.testing.assert_array_equal(ours.n_resolved, theirs.n_resolved)
    np.testing.assert_allclose(ours.foreground, theirs.foreground / 4, rtol=1e-6)


@pytest.mark.parametrize(("scatter", "snr"), [(1, 7), (2, 5)])
@pytest.mark.parametrize("population", ["toy", ["toy", "black_holes"]], ids=["toy", "mixture"])
def test_every_sampler_has_the_same_soft_distribution(population, scatter, snr):
    problem = Problem(population, grid=GRID, convention="physical")
    params = {"n_binaries": 4e5, "snr_threshold": snr, "snr_scatter": scatter}
    singly = Simulator(problem).sample(params, 250, seed=1)
    aggregate = Simulator(problem, method="aggregate")
    assert least_p_value(aggregate.sample(params, 2500, seed=2), singly) > 1e-4
    assert least_p_value(aggregate.sample(params | {"snr_scatter": 0}, 2500, seed=2), singly) < 1e-4


def test_the_kernel_and_the_stream_have_the_soft_distribution_of_the_reference():
    params = {"n_binaries": 2e4, "snr_threshold": 30, "snr_scatter": 3}
    plain = Simulator(PHYSICAL, method="reference").sample(params, 150, seed=0, resolved=True)
    streamed = Problem(
        {"sources": "toy", "space": "toy", "inclined": False}, grid=GRID, convention="physical"
    )
    for problem in (PHYSICAL, streamed):
        ours = Simulator(problem).sample(params, 150, seed=1, resolved=True)
        assert least_p_value(ours, plain) > 1e-4
        offsets = (np.concatenate([table["snr_offset"] for table in d.resolved]) for d in (ours, plain))
        assert stats.ks_2samp(*offsets).pvalue > 1e-5


@pytest.mark.parametrize("method", ["binaries", "aggregate"])
def test_a_sharp_galaxy_is_unchanged_by_a_soft_one_beside_it(method):
    simulator = Simulator(PHYSICAL, method=method, threads=1)
    both = simulator.sample({"snr_scatter": [0, 1]}, seed=np.array([[3], [3]]))
    np.testing.assert_array_equal(both.foreground[0], simulator.sample(seed=np.array([3])).foreground)
    assert (both.n_resolved[0] != both.n_resolved[1]).any()


def test_conventions_are_named_and_never_mixed(tmp_path):
    assert Problem().convention == "paper" and Problem(convention="Physical").convention == "physical"
    with pytest.raises(InputError, match="unknown convention 'real'"):
        Problem(convention="real")
    with pytest.raises(InputError, match="disagree on convention: physical against paper"):
        PHYSICAL.require_covers(Problem(grid=GRID), "one", "another")
    write_training_set(tmp_path / "set.h5", PHYSICAL, points=2)
    with pytest.raises(InputError, match=r"has problem\.convention physical, not paper"):
        write_training_set(tmp_path / "set.h5", Problem(grid=GRID), points=4, resume=True)
    with pytest.raises(InputError, match="flow of resolved binaries needs a sharp threshold"):
        write_training_set(tmp_path / "soft.h5", Problem("milky_way"), points=2, binaries_per_bin=4)
