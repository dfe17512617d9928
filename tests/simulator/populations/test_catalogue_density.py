import numpy as np
import pytest
from scipy import special

from gbflow.simulator import Problem, Simulator, waveform
from gbflow.simulator.populations.models import toy
from gbflow.simulator.runtime.arrays import select

PROBLEM = Problem()
POPULATION = PROBLEM.population


def conditional_term(binaries):
    return POPULATION.log_likelihood(binaries, given_signal=True)


def plain_density(binaries, batch):
    """ln π(θ) from the formulas, (batch, binaries)."""
    p = {name: values[:, None] for name, values in batch.items()}
    limits = [(limit - p["mass_mean"]) / p["mass_std"] for limit in (toy.MASS_MIN, toy.MASS_MAX)]
    z = [(binaries[name] - p["mass_mean"]) / p["mass_std"] for name in ("mass_1", "mass_2")]
    norm = np.sqrt(2 * np.pi) * p["mass_std"] * (special.ndtr(limits[1]) - special.ndtr(limits[0]))
    a, power = binaries["separation"], p["separation_slope"] + 1
    inside = (a >= toy.SEPARATION_MIN) & (a <= toy.SEPARATION_MAX)
    of_a = inside * power * a ** (power - 1) / (toy.SEPARATION_MAX**power - toy.SEPARATION_MIN**power)
    of_d = toy.space(p, binaries["distance"]) / toy.distance_norm(batch)[:, None]
    with np.errstate(divide="ignore"):
        return np.log(of_a * of_d / norm**2) - (z[0] ** 2 + z[1] ** 2) / 2


def plain_term(binaries, batch):
    """Σ ln [π(θ) / p(f, h)], with p(f, h) by brute-force integration over both masses."""
    # Two different steps, so that a cut in m1 + m2 does not run along the grid's diagonals.
    centres = [toy.MASS_MIN + (np.arange(n) + 0.5) * (toy.MASS_MAX - toy.MASS_MIN) / n for n in (500, 437)]
    mass_1, mass_2 = (m.ravel() for m in np.meshgrid(*centres))
    term = plain_density(binaries, batch).sum(axis=1)
    for f, h in zip(waveform.frequency(binaries), waveform.strain(binaries), strict=True):
        a = waveform.separation(mass_1 + mass_2, f)
        d = waveform.STRAIN_UNIT * mass_1 * mass_2 / (a * h)
        same_signal = {"mass_1": mass_1, "mass_2": mass_2, "separation": a, "distance": d}
        term -= special.logsumexp(plain_density(same_signal, batch) + np.log(a * d), axis=1)
    return term


@pytest.mark.parametrize(
    ("frequency", "tolerance"), [(4e-4, 0.004), (4e-3, 0.004), (6e-5, 0.01), (9e-5, 0.01), (0.07, 0.01)]
)
def test_the_term_equals_brute_force_also_where_the_separation_limits_cut(frequency, tolerance):
    mass_1, mass_2 = np.array([0.3, 0.6, 0.75, 0.35]), np.array([0.45, 0.55, 0.7, 0.4])
    binaries = {"mass_1": mass_1, "mass_2": mass_2, "distance": np.array([0.2, 7.5, 9.0, 25.0])}
    binaries["separation"] = waveform.separation(mass_1 + mass_2, frequency)
    binaries = select(binaries, (binaries["separation"] > 1e-4) & (binaries["separation"] < 1e-2))
    batch = PROBLEM.from_quantiles(np.random.default_rng(0).uniform(0.3, 0.7, (4, 6)))
    difference = conditional_term(binaries)(batch) - plain_term(binaries, batch)
    assert np.ptp(difference) < tolerance * len(binaries["mass_1"])  # they differ by a constant


@pytest.mark.slow
def test_selection_cancels_so_the_score_has_no_bias(n=600):
    """At the truth, the term's gradient averages to zero over galaxies. The plain product's does not."""
    truth, steps = PROBLEM.stack(PROBLEM.complete()), 1e-4 * np.eye(6)
    batch = PROBLEM.unstack(np.vstack([truth + steps, truth - steps]))
    tables = Simulator().sample(n=n, seed=0, resolved=True).resolved

    def pulls(values):
        scores = np.array(values)[:, :6] - np.array(values)[:, 6:]
        return np.abs(scores.mean(axis=0) / scores.std(axis=0, ddof=1))

    conditional = pulls([conditional_term(table)(batch) for table in tables])
    print("mean score in units of its scatter:", conditional.round(3))
    assert conditional.max() < 4.8 / np.sqrt(n)  # Student's t, six tests, false alarms at 1e-4
    assert pulls([plain_density(table, batch).sum(axis=1) for table in tables[:10]]).max() > 10


def test_the_term_is_finite_at_every_corner_of_the_prior():
    table = Simulator().sample(seed=0, resolved=True).resolved[0]
    corners = np.array(np.meshgrid(*[[0.0, 1.0]] * 6)).reshape(6, -1).T
    term = conditional_term(table)
    values = term(PROBLEM.from_quantiles(corners))
    assert np.isfinite(values).all()
    assert values.max() < term(PROBLEM.complete({"mass_mean": [0.6]}))[0]


def test_reducing_the_catalogue_keeps_the_density():
    for truth in ({}, {"bulge_radius": 0.05, "bulge_fraction": 0.9}):
        table = Simulator().sample(truth, seed=0, resolved=True).resolved[0]
        centre = PROBLEM.stack(PROBLEM.complete(truth))
        batch = PROBLEM.unstack(centre * np.random.default_rng(0).uniform(0.9, 1.1, (10, 6)))
        reduced, plain = POPULATION.log_likelihood(table)(batch), plain_density(table, batch).sum(axis=1)
        assert np.ptp(reduced - POPULATION.log_densities(table)(batch).sum(axis=1)) < 0.01
        assert np.ptp(reduced - plain) < 1e-3 * np.ptp(plain)


def test_each_binary_s_density_is_the_formula_s():
    table = select(Simulator().sample(seed=0, resolved=True).resolved[0], slice(None, None, 20))
    batch = PROBLEM.from_quantiles(np.random.default_rng(0).uniform(0.05, 0.95, (10, 6)))
    np.testing.assert_allclose(POPULATION.log_densities(table)(batch), plain_density(table, batch), atol=0.01)
