import warnings
from dataclasses import replace

import numpy as np
import pytest
from arviz_stats.base import array_stats
from eryn.ensemble import EnsembleSampler
from eryn.moves import DistributionGenerateRJ, MHMove
from eryn.prior import ProbDistContainer, uniform_dist
from eryn.state import State
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from gbflow.inference import Chain, Likelihood, PopulationBlock, SamplerSettings, Whittle, infer, observe
from gbflow.inference.global_fit.fit_catalogue import check_windows, gather
from gbflow.inference.mcmc.run import sample_in_memory
from gbflow.simulator import Grid, InputError, Problem, Simulator
from gbflow.simulator.detectors.constellation import CARTWHEEL
from gbflow.simulator.physics.observables import as_rows, observables

pytestmark = pytest.mark.filterwarnings("ignore:`in1d`", "ignore:All points input", "ignore:this prior ends")
NOISE = "oms_noise", "acceleration_noise"
SEGMENT = 5e5
FREQUENCY = np.arange(501, 600) / SEGMENT
HALF_OVERLAPPING = 1e-3 + 4e-5 * (np.arange(4)[:, None] + [0, 2])
"""Their edges cut through the bins, which are 1e-4 wide."""


@pytest.fixture(scope="module")
def whittle(sparse_emulator):
    return Whittle(FREQUENCY, SEGMENT, sparse_emulator.problem, channels="XYZ")


@pytest.fixture(scope="module")
def seen(sparse_emulator):
    return observe({"n_binaries": 1.5e4}, problem=sparse_emulator.problem, seed=1, measured=True)


@pytest.fixture(scope="module")
def catalogue(seen):
    return as_rows(seen.resolved)


def in_windows(catalogue, windows):
    return [catalogue[(catalogue[:, 1] > low) & (catalogue[:, 1] <= high)] for low, high in windows]


def assert_mean(values, expected, error=0.0):
    """For chains along the first axis."""
    values = np.reshape(values, (len(values), -1)).T.astype(float)
    own = values.std() / np.sqrt(array_stats.ess(values, method="mean"))
    assert abs(values.mean() - expected) < 4.2 * np.hypot(own, error) + 1e-3 * abs(expected)


def quantiles(problem, parameters):
    return [
        np.diff(prior._cumulative(np.array([prior.low, parameters[name]])))[0]
        / np.diff(prior._cumulative(np.array([prior.low, prior.high])))[0]
        for name, prior in problem.priors.items()
    ]


class Stay(MHMove):
    def get_proposal(self, coords, *_, **__):
        return coords, np.zeros(coords["gb"].shape[:2])


def jump(state, sources, steps, walkers=1, **options):
    """Eryn's reversible jump with no likelihood. Yields each step's sources, and which are in use."""
    priors, births = state.for_eryn("gb", **options)
    limits = {"nleaves_min": {"gb": 0}, "nleaves_max": {"gb": 40}}
    sampler = EnsembleSampler(
        walkers,
        {"gb": sources.shape[1]},
        lambda _: 0.0,
        priors,
        branch_names=["gb"],
        moves=Stay(),
        rj_moves=DistributionGenerateRJ(births, **limits),
        fill_zero_leaves_val=0.0,
        **limits,
    )
    sampler.random_state = np.random.RandomState(np.random.randint(2**32)).get_state()
    coords, used = (
        np.zeros((1, walkers, 40, sources.shape[1])),
        np.tile(np.arange(40) < len(sources), (1, walkers, 1)),
    )
    coords[:, :, : len(sources)] = sources
    for step in sampler.sample(State({"gb": coords}, inds={"gb": used}), iterations=steps, store=False):
        yield step.branches_coords["gb"][0].copy(), step.branches_inds["gb"][0].copy()


@pytest.mark.slow
@pytest.mark.parametrize(("steps", "through_eryn"), [(500, False), (8000, True)])
def test_with_no_data_the_block_and_the_binaries_alternating_return_the_prior(
    sparse_emulator, steps, through_eryn
):
    block, rng, catalogue, trace = (
        PopulationBlock(sparse_emulator),
        np.random.default_rng(0),
        np.empty((0, 3)),
        [],
    )
    np.random.seed(0)
    for _ in range(steps):
        state = block.update(catalogue, steps=2)
        if through_eryn:
            *_, (coords, used) = jump(state, catalogue, 4)
            catalogue = coords[used]
        else:
            counts = np.array([rng.choice(len(chances), p=chances) for chances in state.count_prior])
            bins = np.arange(2).repeat(counts)
            catalogue = np.empty((0, 3))
            if len(bins):
                catalogue = state._priors.draw(bins, counts[bins], rng, False).to_array()
        trace.append(quantiles(block.problem, state.parameters))
    print("mean quantiles", np.mean(trace, axis=0))
    for values in np.transpose(trace):
        assert_mean(values, 1 / 2)
        assert_mean((values - 0.5) ** 2, 1 / 12)


@pytest.mark.parametrize(("walkers", "steps"), [(32, 250), pytest.param(64, 4000, marks=pytest.mark.slow)])
def test_with_no_data_the_reversible_jump_returns_the_count_prior(sparse_emulator, walkers, steps):
    state, grid = PopulationBlock(sparse_emulator).update(np.empty((0, 3))), sparse_emulator.problem.grid
    np.random.seed(0)
    others = ProbDistContainer({0: uniform_dist(0, 7)})
    trace = list(jump(state, np.empty((0, 4)), steps, walkers, others=others))[50:]
    for j, chances in enumerate(state.count_prior):
        counts = np.array([((grid.locate(coords[..., 1]) == j) & used).sum(axis=1) for coords, used in trace])
        assert_mean(counts, chances @ np.arange(len(chances)))
        for n in range(3):
            assert_mean(counts == n, chances[n])


def test_a_window_s_prior_is_the_whole_prior_given_the_rest(sparse_emulator, catalogue):
    block = PopulationBlock(sparse_emulator, windows=HALF_OVERLAPPING)
    state = block.update(in_windows(catalogue, HALF_OVERLAPPING))
    np.random.seed(0)
    own = in_windows(catalogue, HALF_OVERLAPPING)[1]
    (part, births), (whole, _) = state.for_eryn("gb", 1), state.for_eryn("gb")
    assert 0 < len(own) < len(catalogue)

    def log_density_of_set(prior, sources):
        arguments = {"gb": sources[None, None]}, {"gb": np.ones((1, 1, len(sources)), bool)}
        return (
            prior["all_models_together"].logpdf(*arguments)[0, 0] + np.log(np.arange(len(sources)) + 1).sum()
        )

    new = births["gb"].rvs(size=2)
    gains = [
        log_density_of_set(prior, np.vstack([sources, new])) - log_density_of_set(prior, sources)
        for prior, sources in ((part, own), (whole, catalogue))
    ]
    assert gains[0] == pytest.approx(gains[1], abs=1e-3)
    assert log_density_of_set(part, catalogue) == log_density_of_set(part, own * [1e-3, 1, 1]) == -np.inf


@pytest.mark.parametrize("width", [2, 3])
def test_births_have_the_density_that_they_claim(sparse_emulator, catalogue, width):
    """Weighted by another normalised density over their own, they average to 1."""
    windows = [(1e-3, 1.13e-3), (1.07e-3, 1.2e-3)]
    state = PopulationBlock(sparse_emulator, windows=windows).update(
        in_windows(catalogue[:, :width], windows)
    )
    np.random.seed(0)
    births = state.for_eryn("gb", 0)[1]["gb"]
    sources = births.rvs(size=20_000)
    logs = np.log(np.abs(np.delete(sources, 1, axis=1)))
    narrow = stats.norm(np.quantile(logs, 0.6, axis=0), 0.05)
    weights = np.exp((narrow.logpdf(logs) - logs).sum(axis=1) - births.logpdf(sources)) / 1.3e-4
    assert weights.mean() == pytest.approx(1, abs=4 * weights.std() / np.sqrt(len(weights)))


def test_births_do_not_depend_on_the_binaries_that_they_will_move(sparse_emulator, catalogue):
    state = PopulationBlock(sparse_emulator).update(catalogue)
    before, state.catalogue = state.for_eryn("gb")[1]["gb"].logpdf(catalogue), catalogue[:1]
    assert np.isfinite(before).all()
    np.testing.assert_array_equal(state.for_eryn("gb")[1]["gb"].logpdf(catalogue), before)


@pytest.mark.slow
@pytest.mark.parametrize("term", ["flow", "none"])
def test_with_a_fixed_catalogue_and_a_spectrum_it_returns_the_posterior_of_infer(sparse_emulator, seen, term):
    likelihood = Likelihood(seen, emulator=sparse_emulator, resolved_term=term)
    quick = SamplerSettings(walkers=8, temperatures=1, warmup_steps=25, target_ess=200, target_rhat=1.1)
    chain, block = (
        sample_in_memory(likelihood, quick, 0),
        PopulationBlock(sparse_emulator, resolved_term=term),
    )
    states = [block.update(seen.resolved, spectrum=(seen.psd, seen.sigma_dex), steps=4) for _ in range(400)]
    for name, theirs, ess in zip(block.problem.priors, chain.flat.T, chain.ess, strict=True):
        ours = np.array([state.parameters[name] for state in states])
        assert_mean(ours, theirs.mean(), theirs.std() / np.sqrt(ess))
        assert_mean((ours - theirs.mean()) ** 2, theirs.var(), theirs.var() * np.sqrt(2 / ess))


@pytest.mark.slow
def test_residuals_give_the_foreground_and_the_noise_with_the_right_coverage(
    sparse_emulator, whittle, trials=200, steps=300
):
    """Truths come from the simulator, and the block sees their counts. Ranks must be uniform."""
    problem, rng, ranks = sparse_emulator.problem, np.random.default_rng(0), []
    for seed in range(trials):
        truth = problem.from_quantiles(rng.random(len(problem.priors)))
        galaxy, noise = (
            Simulator(problem).sample(truth, seed=seed, resolved=True),
            {n: float(truth[n]) for n in NOISE},
        )
        residual = whittle.simulate(galaxy.foreground[0], noise, segments=8, seed=rng)
        block = PopulationBlock(sparse_emulator, whittle, resolved_term="none", seed=seed)
        states = [
            block.update(observables(galaxy.resolved[0], CARTWHEEL), residual, steps=4) for _ in range(steps)
        ]
        samples = np.array([[*state.noise.values(), *state.foreground] for state in states])
        ranks.append(
            ((samples < [*noise.values(), *galaxy.foreground[0]]).sum(axis=0) + rng.random(4)) / (steps + 1)
        )
        assert samples[:, 0].std() < 0.05  # the prior's is 0.2
    for name, own in zip((*NOISE, "S in bin 0", "S in bin 1"), np.transpose(ranks), strict=True):
        covered = {level: int((np.abs(own - 0.5) < level / 2).sum()) for level in (0.68, 0.95)}
        print(name, {level: n / trials for level, n in covered.items()})
        assert all(stats.binomtest(n, trials, level).pvalue > 1e-4 for level, n in covered.items())
        assert stats.kstest(own, "uniform").pvalue > 1e-4


def test_overlapping_and_plain_windows_give_the_same_likelihood(sparse_emulator, whittle, catalogue):
    residual, params = whittle.simulate(1e-41, seed=0), {"n_binaries": [8e3, 1.5e4]}
    whole = PopulationBlock(sparse_emulator, whittle).log_likelihood(catalogue, residual, params)
    assert np.isfinite(whole).all() and sum(map(len, in_windows(catalogue, HALF_OVERLAPPING))) > len(
        catalogue
    )
    for windows in (HALF_OVERLAPPING, [(1e-3, 1.05e-3), (1.05e-3, 1.2e-3)]):
        block = PopulationBlock(sparse_emulator, whittle, windows=windows)
        np.testing.assert_allclose(
            block.log_likelihood(in_windows(catalogue, windows), residual, params), whole, rtol=1e-9
        )


def test_the_likelihood_is_zero_outside_the_priors(sparse_emulator, catalogue):
    block = PopulationBlock(sparse_emulator, resolved_term="none")
    assert block.log_likelihood(catalogue, params={"n_binaries": 1e7}) == -np.inf
    inside, outside = block.log_likelihood(catalogue, params={"n_binaries": [1e4, 1e7]})
    assert np.isfinite(inside) and outside == -np.inf


def test_a_catalogue_may_be_named_as_in_a_file_or_be_whole_or_empty(sparse_emulator, catalogue):
    problem, (amplitude, frequency, derivative) = sparse_emulator.problem, catalogue.T
    named = {"fdot": derivative, "f [mHz]": 1e3 * frequency, "A": amplitude, "phase": 0}
    for table in (named, catalogue):
        np.testing.assert_allclose(gather(table, HALF_OVERLAPPING, problem).to_array(), catalogue)
    assert gather([], None, problem).to_array().shape == (0, 3)
    one = gather([[[1e-22, 1.01e-3]], [], [], []], HALF_OVERLAPPING, problem)
    assert one.to_array().tolist() == [[1e-22, 1.01e-3]]


def test_noisy_derivatives_and_a_misscaled_residual_draw_warnings(sparse_emulator, whittle, seen, tmp_path):
    rows, residual = as_rows(seen.resolved), whittle.simulate(1e-41, seed=0)
    with warnings.catch_warnings(action="error"):
        PopulationBlock(sparse_emulator, whittle).update(rows, residual)
    for factor in (0.2, 30):
        with pytest.warns(UserWarning, match="times the power"):
            PopulationBlock(sparse_emulator, whittle).update(rows, factor * residual)
    rows[:2, 2] *= -1
    with pytest.warns(UserWarning, match="rules out 2 of"):
        PopulationBlock(sparse_emulator).update(rows)
    noisy = replace(seen, resolved=seen.resolved | {"frequency_derivative": rows[:, 2]})
    short = SamplerSettings(walkers=8, temperatures=1, search_generations=1, warmup_steps=5, max_steps=10)
    with pytest.warns(UserWarning):
        infer(Likelihood(noisy, emulator=sparse_emulator, resolved_term="flow"), tmp_path, short)
    assert any("rules out 2 of" in message for message in Chain.load(tmp_path).warnings)


@settings(max_examples=40)
@given(st.integers(0, 2**32), st.integers(2, 40), st.floats(0.2, 0.7), st.integers(0, 500))
def test_each_binary_counts_once_though_the_windows_place_it_differently(seed, n_windows, overlap, size):
    rng, grid = np.random.default_rng(seed), Grid(1e-3, 2e-3, 1e-4)
    starts = np.linspace(1e-3, 2e-3, n_windows, endpoint=False)
    windows = check_windows(np.column_stack([starts, starts + 1e-3 / n_windows / (1 - overlap)]), grid)
    middles = (windows[1:, 0] + windows[:-1, 1]) / 2  # where a fixed division would lie
    frequency = np.append(rng.uniform(1.001e-3, 1.999e-3, size), middles[middles < 1.999e-3])
    truth = np.column_stack([1e-22 * np.arange(1, len(frequency) + 1), frequency])
    tables = [in_windows(truth + [0, 1e-9] * rng.normal(size=truth.shape), [window])[0] for window in windows]
    assert sorted(gather(tables, windows, Problem(grid=grid))["amplitude"]) == truth[:, 0].tolist()


def test_a_restored_block_goes_on_as_the_first_and_a_refused_update_changes_nothing(
    sparse_emulator, emulator, whittle, catalogue, tmp_path
):
    tables, residual = in_windows(catalogue, HALF_OVERLAPPING), whittle.simulate(1e-41, seed=0)
    first = PopulationBlock(sparse_emulator, whittle, windows=HALF_OVERLAPPING, seed=3)
    first.save(tmp_path / "fresh.h5")
    state = first.update(tables, residual, {"oms_noise": 1.01}, steps=5)
    assert state.parameters["oms_noise"] == 1.01
    np.testing.assert_array_equal(state.covariance, whittle.covariance(state.foreground, state.noise))
    first.save(tmp_path / "block.h5")
    fresh, second = (
        PopulationBlock.load(tmp_path / n, sparse_emulator, whittle) for n in ("fresh.h5", "block.h5")
    )
    assert (
        fresh.state is None
        and fresh.update(tables, residual, {"oms_noise": 1.01}, steps=5).parameters == state.parameters
    )
    np.testing.assert_array_equal(second.state.count_prior, state.count_prior)

    with pytest.raises(InputError, match=r"SNR in instrument noise is .*below snr_threshold = 5"):
        second.update([own * [1e-3, 1, 1] for own in tables], residual, {"oms_noise": 1.01})
    fewer = in_windows(catalogue[1:], HALF_OVERLAPPING)
    ours, theirs = (block.update(fewer, residual, {"oms_noise": 0.99}, steps=20) for block in (first, second))
    assert (
        ours.parameters == theirs.parameters
        and ours.parameters["n_binaries"] != state.parameters["n_binaries"]
    )
    np.testing.assert_array_equal(ours.foreground, theirs.foreground)
    with pytest.raises(InputError, match="exists"):
        first.save(tmp_path / "block.h5")
    with pytest.raises(InputError, match="saved with the emulator"):
        PopulationBlock.load(tmp_path / "block.h5", emulator)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e, rows: PopulationBlock(e).update(rows[:, [1, 0, 2]]), "has the amplitude"),
        (lambda e, rows: PopulationBlock(e).update(rows * [1, 1e3, 1]), "has the frequency"),
        (lambda e, rows: PopulationBlock(e).update(rows.T), "must have the columns"),
        (lambda e, rows: PopulationBlock(e).update({"frequency": rows[:, 1]}), "no column for 'amplitude'"),
        (lambda e, rows: PopulationBlock(e).update(rows * np.nan), "must be finite"),
        (
            lambda e, rows: PopulationBlock(e).update(rows, np.zeros((3, 9), complex)),
            "needs a block with a Whittle",
        ),
        (lambda e, rows: PopulationBlock(e).update(rows, noise={"oms_noise": 3}), "allows 0.7 to 1.4"),
        (lambda e, rows: PopulationBlock(e).update(rows, spectrum=([1e-40], 0.2)), "each of the 2 bins"),
        (lambda e, rows: PopulationBlock(e, windows=HALF_OVERLAPPING[1:]), "no window covers 0.001 to"),
        (lambda e, rows: PopulationBlock(e, windows=HALF_OVERLAPPING).update([rows]), "list of 4 tables"),
        (
            lambda e, rows: PopulationBlock(e).update({"A": 1e-22, "f": 1e-3, "f0": 1e-3}),
            "could each be the frequency",
        ),
        (lambda e, rows: PopulationBlock(e, e.problem), "whittle must be of the class Whittle"),
        (lambda e, rows: PopulationBlock(e.problem), "emulator must be of the class Emulator"),
        (lambda e, rows: PopulationBlock(e, problem={"grid": {}}), "problem must be of the class Problem"),
        (lambda e, rows: PopulationBlock(e).log_likelihood(rows), "params must give n_binaries"),
        (lambda e, rows: PopulationBlock(e, resolved_term="none").update(rows).for_eryn("gb"), "term 'flow'"),
        (
            lambda e, rows: PopulationBlock(e, Whittle(FREQUENCY, SEGMENT, e.problem)).update(
                rows, [[1j], []]
            ),
            "one length",
        ),
        (
            lambda e, rows: PopulationBlock(e, windows=HALF_OVERLAPPING).update([rows] * 4),
            "lists a binary at",
        ),
        (lambda e, rows: PopulationBlock(e, Whittle(FREQUENCY, SEGMENT)), "disagree on grid"),
    ],
)
def test_bad_input_is_named(sparse_emulator, catalogue, call, message):
    with pytest.raises(InputError, match=message):
        call(sparse_emulator, catalogue)


def test_an_inclination_counts_as_it_does_in_a_file(sparse_emulator, catalogue):
    amplitude, frequency, _ = catalogue.T
    face_on = {"amplitude": amplitude, "frequency": frequency, "inclination": 0 * frequency}
    counted = PopulationBlock(sparse_emulator).update(face_on).catalogue
    np.testing.assert_allclose(16 / 5 * counted[:, 0] ** 2, 8 * amplitude**2)


def test_a_jump_to_the_peak_in_mid_chain_is_announced(sparse_emulator, catalogue):
    block = PopulationBlock(sparse_emulator)
    with warnings.catch_warnings(action="error"):
        block.update(catalogue)
        block.update(catalogue, search=True)
    with pytest.warns(UserWarning, match="jumped to the posterior's peak, because other noise factors"):
        block.update(catalogue, noise={"oms_noise": 1.0})


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"channels": "AET"}, "channels"),
        ({"generation": 2}, "generation"),
        ({"segment": 2 * SEGMENT}, "segment"),
        ({"frequency": FREQUENCY[1:]}, "frequencies"),
        ({"response": np.tile(np.eye(3), (len(FREQUENCY), 1, 1))}, "response"),
    ],
)
def test_a_saved_block_refuses_another_whittle_likelihood(sparse_emulator, whittle, change, named, tmp_path):
    PopulationBlock(sparse_emulator, whittle).save(tmp_path / "block.h5")
    same = {"frequency": FREQUENCY, "segment": SEGMENT, "problem": whittle.problem, "channels": "XYZ"}
    PopulationBlock.load(tmp_path / "block.h5", sparse_emulator, Whittle(**same))
    with pytest.raises(InputError, match=f"differs from this one in its {named}"):
        PopulationBlock.load(tmp_path / "block.h5", sparse_emulator, Whittle(**same | change))


def test_a_flow_s_block_with_faintest_snr_hands_back_the_population_s_poisson_distribution(
    sparse_emulator, catalogue
):
    state = PopulationBlock(sparse_emulator, faintest_snr=3).update(catalogue)
    counts = np.arange(state.count_prior.shape[1])
    mean = state.count_prior @ counts
    np.testing.assert_allclose(state.count_prior, stats.poisson.pmf(counts, mean[:, None]), atol=1e-9)
    births = state.for_eryn("gb")[1]["gb"].rvs(200)
    assert state.counted(catalogue).all() and 0 < state.counted(births).mean() < 1
