"""The Milky Way against stored galaxies from a separate implementation, and against one in plain NumPy."""

import pickle
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from gbflow.inference import Likelihood, Observation, observe
from gbflow.simulator import Detector, InputError, Problem, Simulator, threshold
from gbflow.simulator.physics import sky
from gbflow.simulator.runtime.arrays import flatten

PROBLEM = Problem("milky_way")
PLAIN = runpy.run_path(str(Path(__file__).parents[4] / "tests/plain_milky_way.py"))
CORNER = {"primary_mass": 0.52, "secondary_slope": -0.9, "separation_slope": -0.1, "disk_length": 3.8}
CORNER |= {"disk_height": 0.16, "bulge_radius": 0.31, "bulge_fraction": 0.48}
TRUE_VALUES = ["frequency", "mass_1", "mass_2", "distance", "cos_inclination", *sky.SKY]


def test_it_has_its_own_grid_convention_and_threshold():
    assert (PROBLEM.grid.n_bins, PROBLEM.convention, PROBLEM.fixed["snr_scatter"]) == (394, "physical", 1)
    assert Problem("milky_way", grid={"f_min": 1e-3}).grid.f_max == 0.02
    assert Problem({"sources": "toy", "space": "milky_way"}).convention == "physical"
    assert Problem.from_dict(PROBLEM.to_dict()) == PROBLEM == pickle.loads(pickle.dumps(PROBLEM))
    assert "ecliptic_latitude" not in [
        c.name for c in Problem("milky_way", convention="paper").population.columns
    ]


@pytest.mark.parametrize(("kind", "scatter"), [("soft", 1), ("sharp", 0)])
@pytest.mark.parametrize(
    ("method", "n"),
    [("aggregate", 300), ("binaries", 12), pytest.param("binaries", 400, marks=pytest.mark.slow)],
)
def test_both_samplers_agree_with_the_reference(data, method, n, kind, scatter):
    reference = np.genfromtxt(data / "milky_way_bins.csv", delimiter=",", names=True)
    draws = Simulator(PROBLEM, method=method).sample({"snr_scatter": scatter}, n, seed=0)
    # The foreground is near enough to normal only below its end.
    for values, name, bins in (
        (draws.n_resolved, "count", slice(200)),
        (draws.foreground, "foreground", slice(36)),
    ):
        mean, std = (reference[f"{kind}_{name}_{statistic}"][bins] for statistic in ("mean", "std"))
        z = (values[:, bins].mean(axis=0) - mean) / (std * np.sqrt(1 / 100 + 1 / n))
        print(
            method,
            kind,
            name,
            f"mean {z.mean():.2f}, rms {np.sqrt(np.mean(z**2)):.2f}, worst {abs(z).max():.1f}",
        )
        assert abs(z).max() < 5.2 and abs(z.mean()) < 4.3 / np.sqrt(len(z))
        assert stats.chi2.sf(z @ z / 1.02, len(z)) > 1e-5
    total, spread = {"soft": (42_060, 640), "sharp": (41_830, 660)}[kind]
    assert abs(draws.n_resolved.sum(axis=1).mean() - total) < 4.3 * spread * np.sqrt(1 / 100 + 1 / n)


@pytest.mark.parametrize("how", ["kernel", "draw"])
@pytest.mark.parametrize("params", [{}, CORNER], ids=["fiducial", "corner"])
def test_every_column_has_the_distribution_of_the_reference_implementation(params, how):
    """With next to no threshold, all of a band above the first contact is resolved."""
    low, high = (6e-3, 2e-2) if how == "kernel" else (1e-4, 0.1)
    problem = Problem("milky_way", grid={"f_min": 6e-3, "bin_width": 2e-4})
    settings = {"n_binaries": 4e8 if how == "kernel" else 3e4, "snr_threshold": 0.1, "snr_scatter": 0}
    hyperparameters = {name: float(value) for name, value in problem.complete(params | settings).items()}
    rng = np.random.default_rng(1)
    if how == "kernel":
        ours = Simulator(problem).sample(hyperparameters, seed=0, resolved=True).resolved[0]
    else:
        ours = problem.population.draw(hyperparameters, 30_000, rng)
    theirs = PLAIN["sources"](hyperparameters, low, high, rng, trials=2_000_000)
    n, m = len(ours["frequency"]), len(theirs["frequency"])
    assert abs(n - m) < 4.5 * np.sqrt(n + m) + 0.002 * m

    xyz = PLAIN["places"](hyperparameters, 100_000, rng)
    distance = np.linalg.norm(xyz, axis=0)
    theirs |= {"distance": distance} | sky.angles(sky.TO_ECLIPTIC["galactic"] @ xyz / distance)
    own_xyz = ours["distance"] * (sky.TO_ECLIPTIC["galactic"].T @ sky.unit_vectors(*map(ours.get, sky.SKY)))
    for table, (x, y, z) in ((ours, own_xyz), (theirs, xyz)):
        table |= {
            "height": z,
            "radius": np.sqrt((x - 8.1) ** 2 + y**2 + z**2),
            "ratio": table["mass_2"] / table["mass_1"],
        }
    for name, values in theirs.items():
        assert stats.ks_2samp(ours[name], values).pvalue > 1e-5, name
    assert stats.kstest(ours["cos_inclination"], "uniform", (-1, 2)).pvalue > 1e-5


def test_the_resolved_binaries_are_those_that_were_counted_and_each_passes():
    draws = Simulator(PROBLEM).sample(CORNER | {"n_binaries": 1e7}, seed=0, resolved=True)
    table = draws.resolved[0]
    bins = PROBLEM.grid.locate(table["frequency"])
    np.testing.assert_array_equal(np.bincount(bins, minlength=394), draws.n_resolved[0])
    total = (PROBLEM.noise_psd(PROBLEM.complete()) + draws.foreground[0])[bins]
    snr = Detector().strain(table) * np.sqrt(
        PROBLEM.detector.duration * PROBLEM.detector.response(PROBLEM.grid.centres)[bins] / total
    )
    assert 6.9999 < (snr + table["snr_offset"]).min() < 7.05
    assert PROBLEM.population.can_make({name: table[name] for name in TRUE_VALUES}).all()


def test_a_bin_is_the_same_whichever_others_are_drawn_and_on_any_threads():
    whole = Simulator(PROBLEM, threads=2).sample({"n_binaries": 5e6}, 2, seed=0)
    some = Simulator(PROBLEM, threads=1).sample({"n_binaries": 5e6}, 2, seed=0, bins=[200, 30])
    np.testing.assert_array_equal(some.n_resolved, whole.n_resolved[:, [200, 30]])
    np.testing.assert_allclose(some.foreground, whole.foreground[:, [200, 30]], rtol=1e-6)


def test_its_own_quadrature_is_as_good_as_a_much_finer_one(monkeypatch):
    population = PROBLEM.population
    batch = flatten(PROBLEM.from_quantiles(np.array([np.zeros(8), np.ones(8), np.arange(8) % 2])))

    def sums():
        """Per bin: all binaries, the loud ones, and the power of the faint ones."""
        table = population.power_table(PROBLEM.grid)
        shares, weights = table.evaluate(batch)
        power = np.exp(table.first_edge[:, None] + 0.02 * np.arange(shares.shape[-1])) / 1e-45
        each = weights[..., None] * shares[:, table.which]
        totals = [(each * f).sum(axis=-1) for f in (1, power**2 / (50 + power**2), power / (1 + power))]
        return np.add.reduceat(totals, np.searchsorted(table.bins, np.arange(394)), axis=-1)

    ours = sums()
    for factor in (population.sources, population.space):
        monkeypatch.setattr(factor, "_level", factor._LEVELS[1])
    np.testing.assert_allclose(ours, sums(), rtol=2e-3)


@pytest.mark.parametrize("name", ["disk_length", "disk_height", "bulge_radius"])
def test_the_likelihood_s_quadrature_biases_no_score_of_the_space(name):
    """The density is normalised, so any slope of its integral is an error, which N binaries multiply."""
    hyperparameters = PROBLEM.complete(CORNER | {name: CORNER[name] * np.array([1, 1.001])})
    slope = np.diff(PROBLEM.population.first.density_nodes.evaluate(flatten(hyperparameters))[2])[0] / 0.001
    n, information = 50_000, 3 if name == "bulge_radius" else 0.7  # of one binary, about ln of the scale
    assert abs(slope) * np.sqrt(n / information) < 0.1


def test_a_catalogue_s_faults_are_named(tmp_path):
    problem = Problem("milky_way", grid={"f_min": 8e-3, "f_max": 1e-2})
    (seen := observe(problem=problem)).write(tmp_path)

    def read(**first_row):
        table = {name: np.append(first_row.get(name, x[0]), x[1:]) for name, x in seen.resolved.items()}
        return Observation.read(tmp_path / "spectrum.csv", table, problem)

    first = {name: values[0] for name, values in seen.resolved.items()}
    with pytest.warns(UserWarning, match="swapped the masses of 1 rows"):
        assert read(mass_1=first["mass_2"], mass_2=first["mass_1"]).resolved["mass_1"][0] == first["mass_1"]
    with pytest.warns(UserWarning, match="left out 1 binaries outside the grid"):
        read(frequency=5e-5)
    with pytest.warns(UserWarning, match="1 rows have no ecliptic_longitude"):
        assert read(ecliptic_longitude=np.nan).signal_only
    with pytest.warns(UserWarning, match=r"row 1: frequency .* reach contact"):
        read(mass_2=0.15, frequency=9.9e-3, distance=1.0)

    for change, message in (
        ({"cos_inclination": None}, "needs the binaries' cos_inclination"),
        ({"ecliptic_latitude": np.degrees(seen.resolved["ecliptic_latitude"])}, "give radians"),
        ({"mass_1": seen.resolved["mass_2"], "mass_2": seen.resolved["mass_1"]}, "cannot make"),
    ):
        columns = {name: values for name, values in (seen.resolved | change).items() if values is not None}
        with pytest.raises(InputError, match=message):
            Likelihood(replace(seen, resolved=columns), "direct")


def test_its_mock_reads_back_and_exact_needs_a_sharp_threshold(tmp_path):
    small = {"n_binaries": 5e6, "snr_threshold": 12}
    with pytest.raises(InputError, match=r"exact likelihood needs a sharp threshold.*snr_scatter=0"):
        Likelihood(observe(problem=Problem("milky_way", parameters=small)), "exact")
    sharp = Problem("milky_way", parameters=small | {"snr_scatter": 0})
    (seen := observe(problem=sharp)).write(tmp_path)
    read = Observation.read(tmp_path / "spectrum.csv", tmp_path / "resolved.csv", sharp)
    assert list(read.resolved) == TRUE_VALUES
    np.testing.assert_allclose(read.strain, seen.strain, rtol=1e-12)
    assert threshold(read.frequency, read.strain, problem=sharp).resolved.all()
    exact = Likelihood(read, "exact")
    for name in sharp.priors:
        steps = sharp.parameters[name].fiducial + 0.12 * np.ptp(sharp.limits(name)) * np.array([-1, 0, 1])
        assert exact({name: steps}).argmax() == 1, name


@pytest.mark.slow
@pytest.mark.parametrize("params", [{}, CORNER], ids=["fiducial", "corner"])
def test_the_exact_and_the_conditional_score_have_no_bias(params, n=80):
    problem = Problem("milky_way", parameters={"snr_scatter": 0})
    truth = problem.stack(problem.complete(params))
    steps = 1e-4 * np.diag([np.ptp(problem.limits(name)) for name in problem.priors])
    batch = problem.unstack(truth + np.vstack([steps, -steps]))
    scores = []
    for seed in range(n):
        seen = observe(params, problem=problem, seed=seed)
        exact = Likelihood(seen, "exact")(batch)
        conditional = problem.population.log_likelihood(seen.resolved, given_signal=True)(batch)
        scores.append([*(exact[:8] - exact[8:]), *(conditional[:7] - conditional[8:15])])
    bias = np.mean(scores, axis=0) / np.std(scores, axis=0, ddof=1)
    print(bias.round(2))
    assert np.abs(bias).max() < stats.t.isf(2e-6, n - 1) / np.sqrt(n)
