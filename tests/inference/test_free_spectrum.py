"""Made-up free spectra: their files, their likelihood, and the commands that use them."""

import json
import shlex
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import integrate, stats

from gbflow.cli import main
from gbflow.inference import Chain, Likelihood, Observation, PopulationBlock, SamplerSettings, infer, observe
from gbflow.inference.derived import louder_sources
from gbflow.simulator import Grid, InputError, Problem, Simulator, write_training_set
from gbflow.simulator.runtime.arrays import flatten
from gbflow.training import train

YEAR = 365.25 * 86400
FREQUENCY = np.arange(1, 7) / (12 * YEAR)
GRID = np.linspace(-10, -4, 1201)
PEAKS = np.array([-6.5, -7.0, -7.4, -7.7, -7.9, -8.0])
QUICK = "--sampler.temperatures=1 --sampler.warmup_steps=15 --sampler.max_steps=15"


def made_up():
    """Three detections, and three upper limits whose plateaus reach the end of the grid."""
    offsets = (GRID - PEAKS[:, None]) / 0.15
    density = np.where((np.arange(6)[:, None] > 2) & (offsets < 0), 1, np.exp(-(offsets**2) / 2))
    return density / integrate.trapezoid(density, GRID)[:, None]


def write_folder(folder, density=None, frequency=FREQUENCY, grid=GRID, logs=None):
    folder.mkdir(exist_ok=True)
    logs = (
        np.log((made_up() if density is None else density).clip(np.exp(-36.04)))[None]
        if logs is None
        else logs
    )
    for name, values in (("freqs", frequency), ("log10rhogrid", grid), ("density", logs)):
        np.save(folder / f"{name}.npy", values)
    return folder


def read(path, population="power_law", **options):
    return Observation.from_free_spectrum(path, Problem(population), **options)


def log_likelihoods(data):
    return Likelihood(data)({"log10_amplitude": [-14.9, -14.6, -14.4], "gamma": 4.0})


@pytest.fixture
def folder(tmp_path):
    return write_folder(tmp_path / "array")


def test_the_file_sets_the_bins_and_the_span(folder):
    problem = read(folder, frequencies=4).problem
    np.testing.assert_allclose(problem.grid.centres, FREQUENCY[:4])
    assert problem.detector.years == pytest.approx(12)


def test_a_power_laws_likelihood_is_the_density_at_its_residuals(folder):
    squared = 100 ** np.array([[-14.9], [-14.6], [-14.4]]) * (FREQUENCY * YEAR) ** -1
    rho = np.log10(squared * FREQUENCY[0] / (12 * np.pi**2 * FREQUENCY**3)) / 2
    expected = sum(np.interp(x, GRID, np.log(own + 1e-300)) for x, own in zip(rho.T, made_up(), strict=True))
    np.testing.assert_allclose(log_likelihoods(read(folder)), expected, atol=0.02)


@pytest.mark.parametrize(("factor", "threshold"), [(1.0, None), (8.0, None), (4.0, 2e-15)])
def test_the_fft_equals_an_average_over_simulated_universes(folder, factor, threshold):
    # Ripples at a low ρ, like a kernel estimate's, show any coarseness of the lattice.
    rippled = made_up() * (1 + 0.5 * np.sin(GRID / 0.05))
    write_folder(folder, rippled / integrate.trapezoid(rippled, GRID)[:, None])
    data = Observation.from_free_spectrum(
        folder, Problem("smbh_dispersion", detector={"threshold": threshold})
    )
    draws = Simulator(data.problem, method="aggregate").sample({"density_factor": factor}, 100_000, seed=1)
    values = data.free_spectrum.likelihood(draws.foreground) * (draws.n_resolved == 0)
    error = np.linalg.norm(values.std(axis=0) / values.mean(axis=0)) / len(values) ** 0.5
    found = Likelihood(data)({"density_factor": factor})
    assert found == pytest.approx(np.log(values.mean(axis=0)).sum(), abs=4 * error + 0.04)


def test_a_detection_adds_the_density_of_such_sources(folder):
    problem = Problem("smbh_dispersion", parameters={"mass_scatter": "free"}, detector={"threshold": 5e-15})
    params = {"density_factor": np.array([2.0, 6.0]), "mass_scatter": np.array([0.5, 0.3])}
    without = Likelihood(data := Observation.from_free_spectrum(folder, problem))(params)
    (folder / "resolved.csv").write_text("frequency [nHz],amplitude\n5.4,8e-15\n")
    gain = Likelihood(Observation.from_free_spectrum(folder, problem))(params) - without
    louder = louder_sources(
        data.problem, flatten(data.problem.complete(params)), np.array([[7.9e-15, 8.1e-15]])
    )
    assert np.diff(gain) == pytest.approx(np.diff(np.log(-np.diff(louder[:, 1])[:, 0])), abs=0.03)


@pytest.mark.parametrize(
    ("threshold", "message"), [(None, "must have --problem.detector.threshold"), (1e-14, "lie between")]
)
def test_a_source_must_pass_a_threshold(folder, threshold, message):
    (folder / "resolved.csv").write_text("frequency,amplitude\n5.4e-9,8e-15\n")
    with pytest.raises(InputError, match=message):
        Observation.from_free_spectrum(folder, Problem("smbh_dispersion", detector={"threshold": threshold}))


def test_a_power_law_has_no_single_sources(folder):
    problem = Problem("power_law", detector={"threshold": 1e-17})
    found = log_likelihoods(Observation.from_free_spectrum(folder, problem))
    np.testing.assert_allclose(found, log_likelihoods(read(folder)))
    (folder / "resolved.csv").write_text("frequency,amplitude\n5.4e-9,8e-15\n")
    with pytest.raises(InputError, match="population of black holes"):
        Observation.from_free_spectrum(folder, problem)


@pytest.mark.parametrize(("amplitude", "n_misfits"), [(8e-15, 0), (1e-11, 1)])
def test_a_source_that_the_population_cannot_make_is_a_misfit(folder, amplitude, n_misfits):
    (folder / "resolved.csv").write_text(f"frequency,amplitude\n5.4e-9,{amplitude}\n")
    data = Observation.from_free_spectrum(folder, Problem("smbh_dispersion", detector={"threshold": 5e-15}))
    assert len(Likelihood(data)._misfits(data.problem.complete({"density_factor": 5}))) == n_misfits


def test_only_the_data_and_the_threshold_decide_which_evidences_compare(folder):
    curve = {"frequency": FREQUENCY, "amplitude": np.full(6, 1e-14)}  # it misses the default bins
    arrays = {}, {"years": 12.01, "white_noise": 1e-7}, {"threshold": curve}
    plain, other, searched = (
        Likelihood(Observation.from_free_spectrum(folder, Problem("smbh_dispersion", detector=own)))
        for own in arrays
    )
    assert plain._data_described() == other._data_described() != searched._data_described()
    with pytest.warns(UserWarning, match="span of 12 years, which replaces 10"):
        Observation.from_free_spectrum(folder, Problem("power_law", detector={"years": 10}))
    with pytest.raises(InputError, match="other bins than the problem"):
        replace(plain.observation, problem=Problem("power_law", grid=Grid(1e-9, 7e-9, 1e-9)))


def test_a_prior_that_was_flat_in_rho_is_reported(folder):
    tilted = made_up()[[0, 3, 3, 4, 4, 5]] * 10**GRID
    with pytest.warns(UserWarning, match="as if its prior were flat in ρ"):
        read(write_folder(folder, tilted / integrate.trapezoid(tilted, GRID)[:, None]))


def test_the_edge_of_a_prior_is_no_constraint(tmp_path):
    limits = made_up()[[0, 3, 3, 4, 4, 5]]
    whole = read(write_folder(tmp_path / "whole", limits))
    cut = limits * (GRID > -9)
    with pytest.warns(UserWarning, match="prior's edge, near log₁₀ ρ = -9.0"):
        found = read(write_folder(tmp_path / "cut", cut / integrate.trapezoid(cut, GRID)[:, None]))
    np.testing.assert_allclose(found.free_spectrum.density[1:, 0] / found.free_spectrum.density[1:, 300], 1)
    params = {"log10_amplitude": [-16.1, -14.6], "gamma": [7.0, 4.3]}
    assert np.diff(Likelihood(found)(params)) == pytest.approx(np.diff(Likelihood(whole)(params)), abs=0.01)


def test_a_hole_in_a_low_tail_is_filled(folder):
    density = made_up()
    density[1] += 1e-3 * ((GRID < -9) | (GRID > -8.5)) * (GRID < -7)
    spectrum = read(write_folder(folder, density)).free_spectrum
    assert spectrum.density[1, GRID < -7.5].min() > 3e-4
    assert spectrum.density[0, 0] < 1e-9  # a detection stays one


def test_bins_that_do_not_start_at_their_spacing_are_reported(folder):
    with pytest.warns(UserWarning, match="is not the spacing"):
        data = read(write_folder(folder, frequency=FREQUENCY + 3e-10))
    np.testing.assert_allclose(data.problem.grid.centres, FREQUENCY + 3e-10)


@pytest.fixture(scope="module")
def samples():
    levels = integrate.cumulative_trapezoid(made_up(), GRID, initial=0)
    rng = np.random.default_rng(0)
    return np.column_stack([np.interp(rng.random(16_000), own, GRID) for own in levels])


NAMES = [f"gw_hd_log10_rho_{j}" for j in range(6)]


@pytest.mark.parametrize("form", ["table", "sampler", "core"])
def test_a_chain_gives_the_likelihood_of_its_densities(tmp_path, folder, samples, form):
    names = ["J1909-3744_red_noise_log10_rho_0", *NAMES]
    rows = np.column_stack([samples[:, -1], samples])
    if form == "table":
        np.savetxt(path := tmp_path / "chain.csv", rows[:, ::-1], "%.5f", ",", header=",".join(names[::-1]))
        np.save(tmp_path / "freqs.npy", FREQUENCY)
    elif form == "sampler":
        rows[:3000] = -5  # the burn-in
        np.savetxt((path := tmp_path) / "chain_1.txt", np.pad(rows, ((0, 0), (0, 4))), "%.5f", "\t")
        (path / "pars.txt").write_text("\n".join(names))
        np.save(tmp_path / "freqs.npy", FREQUENCY)
    else:
        rows[:1000] = -5
        with h5py.File(path := tmp_path / "array.core", "w") as file:
            file.update({"chain": rows, "params": np.array(names, "S"), "rn_freqs": FREQUENCY})
            file["metadata/burn"] = 1000
    # The kernel adds 1/16 to each peak's variance.
    np.testing.assert_allclose(log_likelihoods(read(path)), log_likelihoods(read(folder)), 1 / 16, 0.3)


def test_a_chain_needs_a_key_for_two_processes_and_warns_without_frequencies(tmp_path, samples):
    names = [*NAMES, *(name.replace("hd", "curn") for name in NAMES)]
    rows = np.hstack([samples, samples - 0.5])[:2000]
    np.savetxt(path := tmp_path / "chain.csv", rows, "%.4f", ",", header=",".join(names))
    with pytest.raises(InputError, match="gw_hd, gw_curn; choose one"):
        read(path)
    with pytest.warns(UserWarning, match="gives no frequencies"), pytest.warns(UserWarning, match="noisy"):
        spectrum = read(path, key="gw_curn").free_spectrum
    assert spectrum.log10_rho[spectrum.density[0].argmax()] == pytest.approx(PEAKS[0] - 0.5, abs=0.08)


@pytest.mark.filterwarnings("ignore:.*(noisy|no frequencies)")
@pytest.mark.parametrize("width", [0.05, 0.08, 0.1, 0.15, 0.3])
@pytest.mark.parametrize("peaks", [[-7.0], [-6.5, -7.0, -7.4], [-7.0, -7.0, -7.05]])
def test_a_detection_gets_no_plateau(tmp_path, peaks, width):
    rows = np.random.default_rng(0).normal(peaks, width, (700, len(peaks)))
    np.savetxt(path := tmp_path / "chain.csv", rows, "%.4f", ",", header=",".join(NAMES[: len(peaks)]))
    density = read(path).free_spectrum.density
    assert (density[:, 0] < 0.05 * density.max(axis=1)).all()


def test_a_weighted_chain_is_refused(tmp_path, samples):
    np.savetxt(
        path := tmp_path / "chain.csv", samples[:600], "%.4f", ",", header=",".join([*NAMES[:5], "logwt"])
    )
    with pytest.raises(InputError, match="equal weights"):
        read(path)


@pytest.fixture
def gbflow(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder.parent)

    def run(line):
        capsys.readouterr()
        return main(shlex.split(line)), *capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        (lambda own: (own / "freqs.npy").unlink(), "", "freqs.npy does not exist"),
        (lambda own: (own / "density.npy").write_bytes(b"\x93NUMPY"), "", "density.npy"),
        (lambda own: np.save(own / "density.npy", np.array([{}])), "", "density.npy"),
        (lambda own: write_folder(own, frequency=FREQUENCY[:5]), "", "has the shape (1, 6, 1201)"),
        (lambda own: write_folder(own, logs=made_up()), "", "looks like the density itself"),
        (lambda own: write_folder(own, logs=np.log10(made_up() + 1e-16)), "", "to base 10"),
        (lambda own: write_folder(own, logs=made_up() * np.nan), "", "finite"),
        (lambda own: write_folder(own, frequency=1e9 * FREQUENCY), "", "must be in Hz"),
        (lambda own: write_folder(own, grid=10**GRID), "", "rising values of log₁₀ ρ"),
        (lambda own: (own / "resolved.csv").write_text("frequency,amplitude\n8,2e-14"), "", "to be in Hz"),
        (None, "--units.frequency=nHz", "no options for a catalogue"),
        (None, "--problem.grid.f_min=4.942066e-9", "other bins than the given grid"),
        (None, "--free_spectrum array/density.npy", "give its folder"),
        (None, "--frequencies 7", "has only 6 frequencies"),
        (None, "--problem.population=milky_way", "no population for a free spectrum"),
        (None, "--likelihood direct", "choose from analytic, emulator"),
        (None, "--likelihood emulator", "or give --likelihood analytic\n"),
        (None, "--complete_above 15", "not for pulsar timing"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(gbflow, folder, change, flags, message):
    if change:
        change(folder)
    status, _, errors = gbflow(
        f"infer --free_spectrum array --problem.population=power_law --out run {flags}"
    )
    assert status == 2 and message in errors and errors.count("\n") == 1 and not Path("run").exists()


@pytest.mark.slow
def test_the_whole_pipeline_runs(gbflow):
    problem = "--problem.population=smbh_dispersion --problem.detector.threshold=2e-15"
    for line in (
        f"observe {problem} --params.density_factor=7 --out mock",
        f"infer {problem} --free_spectrum mock --truth mock/truth.json --out exact {QUICK}",
        f"simulate {problem} --method aggregate --points 400 --realisations 8 --out set.h5",
        "train fit --data.path set.h5 --model.hidden=[24,24] --trainer.max_epochs 25 --out flow.h5",
        f"infer --emulator flow.h5 --free_spectrum mock --out flow {QUICK}",
        "compare exact flow --out both",
    ):
        assert gbflow(line)[0] == 0, line
    assert "exact used no emulator" in gbflow("refine exact --out refined.h5")[2]
    exact, flow = (json.loads(Path(run, "summary.json").read_text()) for run in ("exact", "flow"))
    for summary in (exact, flow):
        row = summary["parameters"]["density_factor"]
        assert abs(row["mean"] - 7) < 4 * row["std"] < 12
    assert 0.3 < exact["derived"]["detection_probability"]["mean"] < 1 and not exact["misfits"]
    assert "density_factor" in flow["emulator_check"]["shifts"]
    figures = {path.stem for path in Path("exact").glob("*.png")}
    assert figures == {"corner", "spectrum", "population", "loudest"}
    assert Path("both/report.html").read_text(encoding="utf-8").count("<img") == 4


@pytest.mark.filterwarnings("ignore:the .* run")
@pytest.mark.parametrize(("amplitude", "gamma", "is_flagged"), [(-14.5, 13 / 3, False), (-13.5, 1.5, True)])
def test_a_spectrum_of_the_wrong_slope_is_flagged(tmp_path, amplitude, gamma, is_flagged):
    mock = observe(
        {"log10_amplitude": amplitude, "gamma": gamma}, problem=Problem("power_law"), sigma_dex=0.3
    )
    mock.write(tmp_path)
    settings = SamplerSettings(temperatures=1, warmup_steps=10, max_steps=10)
    chain = infer(Likelihood(read(tmp_path, "smbh_dispersion")), tmp_path / "run", settings)
    assert any("free spectrum fails its check" in warning for warning in chain.warnings) == is_flagged


def test_an_emulator_without_a_threshold_resolves_nothing(tmp_path):
    write_training_set(tmp_path / "set.h5", Problem("smbh_dispersion"), points=40, method="aggregate")
    emulator = train(
        tmp_path / "set.h5", tmp_path / "flow.h5", {"model": {"hidden": [8]}, "trainer": {"max_epochs": 1}}
    )
    assert not emulator.sample(None, 20_000, seed=0).n_resolved.any()
    with pytest.raises(InputError, match="the block is for a space detector"):
        PopulationBlock(emulator)


def test_a_mocks_likelihood_is_that_of_its_errors():
    problem = Problem("power_law", parameters={"gamma": 13 / 3})
    data = observe(problem=problem, sigma_dex=0.1, seed=3)
    amplitudes = np.array([-14.7, -14.6, -14.5])
    frequency = problem.grid.centres
    psd = 100 ** amplitudes[:, None] * (frequency * YEAR) ** (-4 / 3) / frequency
    expected = stats.norm.logpdf(np.log10((psd + problem.noise_psd(problem.complete())) / data.psd), 0, 0.1)
    found = Likelihood(data)({"log10_amplitude": amplitudes})
    np.testing.assert_allclose(np.diff(found), np.diff(expected.sum(axis=1)), atol=0.03)


def test_a_stored_chain_keeps_its_free_spectrum(data):
    chain = Chain.load(data / "formats/chain_v4_free_spectrum.h5")
    assert chain.observation.resolved["amplitude"].tolist() == [8e-15]
    np.testing.assert_allclose(chain.observation.free_spectrum.density[:, 500], made_up()[:3, 500], atol=1e-9)
    values = Likelihood(chain.observation)(chain.problem.unstack(chain.samples[-1]))
    np.testing.assert_allclose(values, chain.log_likelihood[-1], atol=0.05)
    assert chain.mass_function_band(5).draws.shape == (5, 90)
