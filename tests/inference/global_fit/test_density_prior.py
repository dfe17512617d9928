"""The block with the population's own density of a binary, its sky, and sub-threshold sources."""

import numpy as np
import pytest
from scipy import special

from gbflow.emulator import Emulator
from gbflow.inference import PopulationBlock, Whittle
from gbflow.inference.global_fit.density_term import PopulationDensity
from gbflow.simulator import Detector, InputError, Problem, Simulator, foreground_sky, waveform
from gbflow.simulator.detectors.constellation import CARTWHEEL
from gbflow.simulator.physics.observables import ORIENTED, named, observables
from gbflow.simulator.populations.foreground_sky import UnresolvedPower

pytestmark = pytest.mark.filterwarnings("ignore:this prior ends at the threshold", "ignore:.*emulator")
TRUTH = {"n_binaries": 7e6, "disk_height": 0.4}
SEGMENT = 2.4e6


@pytest.fixture(scope="module")
def flows(data):
    return Emulator.load(data / "formats/emulator_v2.h5")


@pytest.fixture(scope="module")
def whittle(flows):
    times = SEGMENT * np.r_[0.5:20, 25.5:52]
    return Whittle(np.arange(1441, 1920) / SEGMENT, SEGMENT, flows.problem, channels="XYZ", times=times)


def as_sources(table):
    amplitude = Detector().strain(table) / Detector().strain(
        {name: table[name] for name in ORIENTED[3:]} | {"amplitude": 1.0}
    )
    derivative = waveform.frequency_derivative(table)
    return np.column_stack(
        [amplitude, table["frequency"], derivative, *(table[name] for name in ORIENTED[3:])]
    )


@pytest.fixture(scope="module")
def galaxy(flows, whittle):
    """The resolved binaries, the foreground, and a residual of that."""
    drawn = Simulator(flows.problem).sample(TRUTH, seed=1, resolved=True)
    residual = whittle.simulate(drawn.foreground[0], sky=foreground_sky(TRUTH, problem=flows.problem), seed=1)
    return as_sources(drawn.resolved[0]), drawn.foreground[0], residual


@pytest.fixture(scope="module")
def block(flows, whittle, galaxy):
    block = PopulationBlock(flows, whittle, faintest_snr=4)
    block.update(galaxy[0], galaxy[2])
    return block


@pytest.mark.parametrize("scatter", [0, 1])
def test_z_is_the_fraction_of_the_binaries_that_pass(scatter):
    problem = Problem("milky_way", grid={"f_min": 2e-3, "f_max": 2.1e-3})
    table = (
        Simulator(problem).sample({"snr_threshold": 0.1, "snr_scatter": 0}, seed=0, resolved=True).resolved[0]
    )
    bins = problem.grid.locate(table["frequency"])
    psd = Detector().strain(table) ** 2 * problem.psd_per_strain_squared[bins]
    cuts = np.tile(np.quantile(psd, [0.1, 0.7, 0.95]), (2, 1))
    passes = special.ndtr((np.sqrt(psd[:, None] / cuts[bins]) - 1) * 7 / (scatter + 1e-9))
    params = problem.complete({"snr_scatter": scatter})
    at = problem.selection(params).cuts(np.arange(2), np.log(cuts))
    expected = 2.6e7 * np.exp(PopulationDensity(problem).log_fractions(params, at)).reshape(2, 3)
    found = np.array([passes[bins == j].sum(axis=0) for j in range(2)])
    assert (np.abs(found - expected) < 4.3 * np.sqrt(expected)).all()


@pytest.mark.parametrize("width", [2, 3, 6])
def test_the_prior_is_normalised_births_have_their_density_and_together_they_give_the_population(
    flows, galaxy, width
):
    sources, foreground, _ = galaxy
    rows = (
        sources
        if width == 6
        else np.column_stack([observables(named(sources), CARTWHEEL)[name] for name in ORIENTED[:width]])
    )
    problem = flows.problem.with_parameters(TRUTH)
    spectrum = problem.noise_psd(problem.complete()) + foreground, 0.01
    state = PopulationBlock(flows, problem=problem, faintest_snr=5).update(rows, spectrum=spectrum)
    np.random.seed(0)
    births = state.for_eryn("gb")[1]["gb"]
    drawn = births.rvs(40_000)
    bins = problem.grid.locate(drawn[:, 1])
    weights = np.exp(state.log_binary_prior(drawn) - births.logpdf(drawn)) * (bins == 3)
    assert weights.mean() == pytest.approx(1, abs=4 * weights.std() / 200) and weights.std() < 3

    errors = problem.strain_error(problem.noise_psd(problem.complete()) + state.foreground)
    galaxies = Simulator(problem).sample(
        {"snr_threshold": 2, "snr_scatter": 0}, n=25, seed=2, bins=[3], resolved=True
    )
    real = np.vstack([as_sources(table) for table in galaxies.resolved])
    real = real[
        Detector().strain(named(real)) / errors[3] + np.random.default_rng(0).normal(0, 0.5, len(real)) > 5
    ]
    assert len(real) / 25 == pytest.approx(
        state.count_prior[3] @ np.arange(state.count_prior.shape[1]), abs=4 * np.sqrt(len(real)) / 25
    )

    def features(rows):
        own = [np.log(Detector().strain(named(rows))), np.log(rows[:, 2:3].T)]
        return np.vstack([*own, rows[:, 3:4].T ** 2, np.cos(rows[:, 4:5].T - 4.6), rows[:, 5:].T ** 2])

    ours = features(drawn)
    theirs = features(real)[: len(ours)]
    mean = ours @ weights / weights.sum()
    error = np.hypot(
        theirs.std(axis=1) / np.sqrt(len(real)),
        np.linalg.norm((ours - mean[:, None]) * weights, axis=1) / weights.sum(),
    )
    assert (np.abs(mean - theirs.mean(axis=1)) < 4.3 * error).all()


def test_sub_threshold_sources_are_not_counted_and_leave_the_covariance(flows, whittle, galaxy, block):
    state = block.state
    problem = flows.problem
    noise = problem.noise_psd(problem.complete())
    # Each bin has 11,000 samples of A and E.
    np.testing.assert_allclose(noise + state.foreground, noise + galaxy[1], rtol=4.5 / np.sqrt(11_000))
    rows = galaxy[0][:1].repeat(4000, axis=0)
    error = problem.strain_error(noise + state.foreground)[problem.grid.locate(rows[:, 1])]
    rows[:, 0] *= np.repeat([2, 6, 7, 12], 1000) * error / Detector().strain(named(rows))
    shares = state.counted(rows, 0).reshape(4, -1).mean(axis=1)
    np.testing.assert_allclose(shares, special.ndtr([-5, -1, 0, 5]), atol=4 * np.sqrt(0.25 / 1000))

    params = problem.complete(state.parameters)
    of_fit = params | {"snr_threshold": np.array(4.0), "snr_scatter": np.array(0.5)}
    part, whole = (
        UnresolvedPower(problem)(each).sums(state.foreground).sum(axis=1) for each in (of_fit, params)
    )
    assert state.covariance.shape == (47, 479, 3, 3) and (part < 0.98 * whole).all()
    expected = whittle.covariance(state.foreground * part / whole, sky=state.sky)
    np.testing.assert_allclose(state.covariance[..., 0, 0], expected[..., 0, 0], rtol=2e-3)


def test_the_pooled_modes_give_the_whittle_likelihood_under_the_fitted_sky(flows, whittle, galaxy):
    _, foreground, residual = galaxy
    params = flows.problem.complete()
    pooled = whittle._pool(residual, params)
    noise = flows.problem.noise_psd(params)
    _, starts, modes = pooled.modes(params, noise)
    fitted = foreground_sky(problem=flows.problem)
    fitted.moments[:] = pooled.annual_modulation.moments
    values = []
    for factor in (0.9, 1, 1.1):
        variance = 1 + modes[:, 2] * np.repeat(factor * foreground / noise, np.diff(starts))
        of_modes = -(modes[:, 0] * np.log(variance) + modes[:, 1] / variance).sum()
        values.append([of_modes, whittle.log_likelihood(residual, factor * foreground, sky=fitted)])
    quick, plain = np.diff(values, axis=0).T
    np.testing.assert_allclose(quick, plain, atol=0.01 * np.abs(plain).max() + 0.2)


def test_the_annual_modulation_and_the_positions_each_constrain_the_disk(flows, whittle, galaxy, block):
    sources, _, residual = galaxy
    heights = {"disk_height": [0.16, 0.4, 0.79], "n_binaries": 7e6}
    folded = np.column_stack([observables(named(sources), CARTWHEEL)[name] for name in ORIENTED[:3]])
    whole, plain = (np.diff(block.log_likelihood(rows, residual, heights)) for rows in (sources, folded))
    assert whole[0] > max(plain[0], 0) and whole[1] < min(plain[1], 0)
    moved = Whittle(whittle.frequency, SEGMENT, flows.problem, channels="XYZ", times=whittle.times + 8e6)
    with pytest.warns(UserWarning, match="check the orbit"):
        PopulationBlock(flows, moved, faintest_snr=3).update(sources, residual)


def test_a_restored_block_goes_on_as_the_first_and_named_columns_are_the_same_catalogue(
    flows, whittle, galaxy, block, tmp_path
):
    sources, _, residual = galaxy
    block.save(tmp_path / "block.h5")
    first, second = (PopulationBlock.load(tmp_path / "block.h5", flows, whittle) for _ in range(2))
    np.testing.assert_array_equal(first.state.count_prior, block.state.count_prior)
    assert first.log_likelihood(sources, residual) == block.log_likelihood(sources, residual)
    columns = named(sources)
    columns["inclination"] = np.arccos(columns.pop("cos_inclination"))
    states = first.update(sources, residual, steps=5), second.update(columns, residual, steps=5)
    assert states[0].parameters == pytest.approx(states[1].parameters)
    np.testing.assert_allclose(states[0].catalogue, states[1].catalogue)
    stationary = Whittle(whittle.frequency, SEGMENT, flows.problem, channels="XYZ")
    with pytest.raises(InputError, match="differs from this one in its times"):
        PopulationBlock.load(tmp_path / "block.h5", flows, stationary)


def test_a_prior_that_ends_at_the_threshold_warns_and_bad_input_is_named(flows, whittle, galaxy):
    sources = galaxy[0]
    problem = flows.problem.with_parameters(TRUTH)
    block = PopulationBlock(flows, problem=problem)
    with pytest.warns(UserWarning, match="give the block a faintest_snr"):
        block.update(sources).for_eryn("gb")
    assert block.update([]).catalogue.shape == (0, 6)
    for call, message in (
        (lambda: block.update(sources[:, [0, 1, 2, 4, 3, 5]]), "has the cos_inclination"),
        (lambda: block.update(sources * [1, 1, -1, 1, 1, 1]), "no binary of the population has"),
        (lambda: PopulationBlock(flows, faintest_snr=8), "faintest_snr"),
        (lambda: whittle.log_likelihood(galaxy[2] * np.arange(47)[:, None, None], 0), "segment 0 .* is zero"),
        (lambda: block.state.counted(sources[:, :3]), "6 columns"),
        (lambda: Whittle(whittle.frequency, SEGMENT, problem, times=[0, 1]), "at least 2.4e"),
        (
            lambda: Whittle(whittle.frequency, SEGMENT, problem).covariance(
                0, sky=foreground_sky(problem=problem)
            ),
            "times",
        ),
    ):
        with pytest.raises(InputError, match=message):
            call()
