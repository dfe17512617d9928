"""The compiled integral over the foreground, with resolved binaries or a residual, against a fine grid."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import special, stats

from gbflow.emulator import Emulator
from gbflow.emulator.binary_flow import Coordinates
from gbflow.emulator.network import as_tensor
from gbflow.inference import Likelihood, Observation, Whittle, observe
from gbflow.inference.terms import emulated
from gbflow.inference.terms.emulated import EmulatedTerm
from gbflow.simulator import InputError, Simulator
from gbflow.simulator.detectors.constellation import CARTWHEEL
from gbflow.simulator.physics.observables import as_rows, observables
from gbflow.simulator.runtime.arrays import select

Y = np.linspace(-25, 12, 37_001)


@pytest.fixture(scope="module")
def toy():
    return Emulator.load("toy")


def reference_posterior(emulator, params, rows, j, log_data):
    """Values of S in bin j, 0 first, and ln of their masses under q(N, S) Π r L(d | S)."""
    problem, own = emulator.problem, rows[emulator.problem.grid.locate(rows[:, 1]) == j]
    noise, parameters, count = (
        problem.noise_psd(params)[j],
        as_tensor(params),
        torch.tensor([float(len(own))]),
    )
    y, coordinates = np.append(-np.inf, Y), Coordinates(problem)
    cuts = coordinates.cut(problem.pass_ratio(params) * noise * (1 + np.exp(y)), j)
    binaries = torch.from_numpy(coordinates.forward(own, j)).float()
    with torch.no_grad():
        flows = emulator._network.flow(emulator._network(parameters)[j].double())
        masses = flows.log_prob(count.double().expand(len(y)), torch.from_numpy(y)).numpy()
        flow, cut = (
            emulator._binaries.flow(parameters, torch.tensor([j]), count),
            torch.from_numpy(cuts).float(),
        )
        above = (binaries[:, 1] - cut[:, None]).view(1, -1)
        masses += (
            flow.log_uncut(binaries[None], True).sum().item() - len(own) * flow.log_norm(cut[None])[0].numpy()
        )
        masses += flow.thinning(above).log().view(len(y), -1).sum(-1).numpy()
    masses[1:] += np.log(Y[1] - Y[0])
    masses[cuts > binaries[:, 1].numpy().min(initial=np.inf)] = -np.inf
    return noise * np.exp(y), masses + log_data(noise * np.exp(y))


@pytest.mark.parametrize("data", ["none", "spectrum", "residual"])
def test_each_regime_is_integrated_and_drawn_as_on_a_fine_grid(toy, data, monkeypatch):
    problem, params, rng = toy.problem, toy.problem.complete(), np.random.default_rng(0)
    galaxy, noise = Simulator().sample(seed=0, resolved=True), problem.noise_psd(params)
    rows, total = as_rows(observables(galaxy.resolved[0], CARTWHEEL)), galaxy.foreground[0] + noise
    given, log_data = None, lambda j: lambda s: 0
    if data == "spectrum":
        given = total * 10 ** rng.normal(0, 0.05, 94), np.full(94, 0.05)
        log_data = lambda j: lambda s: -0.5 * (np.log10((s + noise[j]) / given[0][j]) / 0.05) ** 2  # noqa: E731
    elif data == "residual":
        whittle = Whittle(problem.grid.centres, 1e5)
        residual = whittle.simulate(galaxy.foreground[0], segments=3000, seed=0)
        given, power = whittle._pool(residual), 2e-5 * (np.abs(residual) ** 2).sum(axis=0).T
        base, unit = (np.diagonal(whittle.covariance(s), axis1=1, axis2=2) for s in (0, noise))

        def log_data(j):
            def term(s):
                variance = base[j] + (unit[j] - base[j]) * s[:, None] / noise[j]
                return -(3000 * np.log(variance / base[j]) + power[j] / variance).sum(axis=1)

            return term

    calls, compiled = [], emulated.integrate
    monkeypatch.setattr(emulated, "integrate", lambda *a: calls.append(a) or compiled(*a))
    EmulatedTerm(problem, toy, rows, True, given).evaluate(params)
    coefficients, (counts, excesses, precisions), no_gradient, extras, modes, _ = calls[0]
    for j in (0, 30, 52, 56, 90):
        values, masses = reference_posterior(toy, params, rows, j, log_data(j))
        own, repeated = [j] * 1000, np.tile(coefficients[3 * j : 3 * j + 3], (1000, 1))
        data_of_bin = (counts[own], excesses[:, own].copy(), precisions[own]), no_gradient, extras[own]
        terms, _, shares = compiled(repeated, *data_of_bin, modes, rng.random((1000, 3)))[:, 0]
        # The tolerance is the fine grid's own error at the edge that the threshold makes.
        assert terms[0] == pytest.approx(special.logsumexp(masses), abs=0.05)
        chances, place = special.softmax(masses), np.searchsorted(values, shares * noise[j])
        ranks = chances.cumsum()[place] - rng.random(1000) * chances[place]
        assert stats.kstest(ranks, "uniform").pvalue > 1e-5


def test_probes_find_the_window_that_a_measurement_gives_in_closed_form(toy):
    observation = observe(seed=1, measured=True)
    params = toy.problem.from_quantiles(np.random.default_rng(0).random((6, 6)))
    params = toy.problem.complete(
        {
            n: np.append(0.9 * toy.problem.complete()[n] + 0.1 * v, v[0])
            for n, v in params.items()
            if n in toy.problem.priors
        }
    )
    term = EmulatedTerm(
        toy.problem, toy, as_rows(observation.resolved), False, (observation.psd, observation.sigma_dex)
    )
    probed = [term.evaluate(select(params, i))[0] for i in range(7)]
    np.testing.assert_allclose(probed, Likelihood(observation)(params), atol=0.02, rtol=1e-4)


def test_the_flow_term_peaks_where_exact_does_and_reads_back(toy, tmp_path):
    observe(seed=2, measured=True).write(tmp_path)
    observation = Observation.read(tmp_path / "spectrum.csv", tmp_path / "resolved.csv")
    assert list(observation.resolved) == ["frequency", "amplitude", "frequency_derivative"]
    masses = np.array([0.598, 0.6, 0.602])
    fits = [
        np.polyfit(masses - 0.6, Likelihood(observation, name, resolved_term=term)({"mass_mean": masses}), 2)
        for name, term in (("emulator", "flow"), ("exact", "conditional"))
    ]
    (peak, sigma), (exact_peak, exact_sigma) = ((-b / (2 * a), (-2 * a) ** -0.5) for a, b, _ in fits)
    assert abs(peak - exact_peak) < 2 * sigma and sigma == pytest.approx(exact_sigma, rel=0.2)


def test_what_the_flow_term_cannot_do_is_named(toy, emulator, observation):
    measured = observe(seed=2, measured=True)
    with pytest.raises(InputError, match="no flow of resolved binaries"):
        Likelihood(observation, emulator=emulator, resolved_term="flow")
    with pytest.raises(InputError, match="for the emulator likelihood"):
        Likelihood(measured, "exact", resolved_term="flow")
    shrinking = measured.resolved | {"frequency_derivative": -measured.resolved["frequency_derivative"]}
    with pytest.raises(InputError, match="no binary of the population has the frequency derivative"):
        Likelihood(replace(measured, resolved=shrinking), "exact", resolved_term="conditional")
    assert np.isfinite(Likelihood(replace(measured, resolved=shrinking), resolved_term="flow")())
