import json
import subprocess
import sys
import warnings

import h5py
import numpy as np
import pytest
from scipy import fft, stats

from gbflow.cli import main
from gbflow.emulator import Emulator
from gbflow.inference import Chain, Likelihood, Observation, SamplerSettings, infer
from gbflow.inference.residuals.reduction import read_residual
from gbflow.simulator import InputError, Orbit, Problem, foreground_sky
from gbflow.simulator.detectors import tdi
from gbflow.simulator.io.tables import write_table
from gbflow.simulator.physics import sky
from gbflow.simulator.waveforms.tdi_waveforms import _EclipticOrbits

PROBLEM = Problem("milky_way", grid={"f_min": 1e-3, "f_max": 2e-3, "bin_width": 1e-4}, detector={"years": 1})
STEP, DAY = 200.0, 86_400
SKY = foreground_sky(problem=PROBLEM)
LEVEL = SKY.foreground * (np.arange(10) < 6)
"""It ends abruptly, as the Milky Way's does."""
pytestmark = pytest.mark.filterwarnings("ignore:.*years of data, but")


def series(seed=0, generation=1, orbit=None, level=LEVEL):
    """A Gaussian foreground with one bin's pattern in all bins, and noise."""
    rng = np.random.default_rng(seed)
    size = 157_500
    times = STEP * np.arange(size)
    frequency = fft.rfftfreq(size, STEP).clip(1e-4)
    bins = PROBLEM.grid.locate(frequency)
    of_sky = (
        np.append(level * PROBLEM._strain_psd, 0)[bins] * tdi.sky_response(PROBLEM.detector, frequency)[:, 0]
    )
    psds = np.vstack([of_sky, of_sky, tdi.noise_parts(PROBLEM.detector, frequency).sum(axis=0).T])
    psds *= tdi.second_generation(PROBLEM.detector, frequency) if generation == 2 else 1
    first, second, *noise = fft.irfft(fft.rfft(rng.standard_normal((5, size))) * np.sqrt(psds / (2 * STEP)))
    a, e, cross = (np.interp(times, times[::50], own) for own in SKY.pattern(times[::50], 0, orbit)[:, 3].T)
    foreground = (
        np.sqrt(a) * first,
        (cross * first + np.sqrt(a * e - cross**2) * second) / np.sqrt(a),
        0 * first,
    )
    return dict(zip("tXYZ", [times, *tdi.AET_FROM_XYZ.T @ (np.array(foreground) + noise)], strict=True))


def without(table, is_lost):
    return table | {name: np.where(is_lost, np.nan, table[name]) for name in "XYZ"}


@pytest.fixture(scope="module")
def clean():
    return series()


@pytest.mark.parametrize(("generation", "gaps"), [(1, "none"), (2, "weekly"), (1, "seasonal")])
def test_each_bin_s_foreground_and_sky_come_back_with_the_right_errors(generation, gaps):
    pulls = []
    squares = []
    for seed in range(8):
        table = series(seed, generation, orbit := Orbit(1, 2))
        is_lost = {
            "none": False,
            "weekly": table["t"] % (3 * DAY) < 0.6 * DAY,
            "seasonal": table["t"] < 73 * DAY,
        }
        found = read_residual(without(table, is_lost[gaps]), PROBLEM, "free", orbit=orbit)
        fit = found.annual_modulation
        assert found.generation == generation
        pulls.append((fit.foreground - LEVEL) / fit.error)
        off = fit.score - LEVEL[:, None] * (fit.information @ SKY.moments[3])
        # The orbit hides one of the 15 moments, so the Fisher matrix has no inverse and χ² has 14 terms.
        values, vectors = np.linalg.eigh(fit.information)
        along = np.einsum("bmk,bm->bk", vectors, off)
        assert (np.abs(values[:, 0]) < 1e-13 * values[:, -1]).all()
        assert (values[:, 1] > 1e-6 * values[:, -1]).all()
        assert (along[:, 0] ** 2 < 1e-13 * values[:, -1]).all()
        squares += list((along[:, 1:] ** 2 / values[:, 1:]).sum(axis=1))
    # A bin beside the foreground's end must not inherit the taper's leakage.
    assert (np.abs(np.mean(pulls, axis=0)) < 4.3 / np.sqrt(8)).all()
    assert abs(np.mean(pulls)) < 4 / np.sqrt(80) and abs(np.std(pulls) - 1) < 4 / np.sqrt(160)
    assert 1e-4 < stats.chi2.sf(sum(squares), 14 * len(squares)) < 1 - 1e-4


def test_a_seasonal_gap_biases_an_isotropic_fit(clean):
    modulation = SKY.pattern(clean["t"][::100])[:, 3, :2].mean(axis=1).repeat(100)
    fit = read_residual(
        without(clean, modulation > np.quantile(modulation, 0.8)), PROBLEM, "isotropic"
    ).annual_modulation
    assert ((fit.foreground - LEVEL) / fit.error)[:6].max() < -4


def test_every_layout_reads_alike(clean, tmp_path):
    short = {name: values[:12_000] for name, values in clean.items()}
    with h5py.File(tmp_path / "ldc.h5", "w") as file:
        records = np.rec.fromarrays(short.values(), names=list(short))
        file["sky/dgb/tdi"] = file["obs/tdi"] = records[:, None]
        file["sky/dgb/cat"] = np.zeros(2, [("Frequency", float)])
    renamed = {"Z2": short["Z"], "time [day]": short["t"] / DAY, "x2": short["X"], "Y2": short["Y"]}
    write_table(tmp_path / "table.csv", renamed)
    np.savetxt(tmp_path / "bare.txt", np.transpose(list(short.values())))
    with h5py.File(tmp_path / "array.h5", "w") as file:
        file["H5LISA/PreProcess/TDIdata"] = np.transpose(list(short.values()))
    offset = short | {"X": short["X"] + 1e-18 + 1e-24 * short["t"]}
    with warnings.catch_warnings(action="ignore"):
        first, *others = (
            read_residual(each, PROBLEM, "free") for each in (short, offset, *tmp_path.iterdir())
        )
    for other in others:
        np.testing.assert_allclose(other.excess, first.excess, atol=1e-6 * first.noise.min())


def changed(table, factor):
    frequency = fft.rfftfreq(len(table["t"]), STEP).clip(3e-4)
    return table | {name: fft.irfft(fft.rfft(table[name]) * factor(frequency)) for name in "XYZ"}


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda x: changed(x, lambda f: 2.816e14), {}, "first-generation TDI in Hz"),
        (lambda x: changed(x, lambda f: 2.816e14 / f), {}, "in radians of phase"),
        (lambda x: changed(x, lambda f: 3e8 / (2 * np.pi * f)), {}, "in metres"),
        (lambda x: changed(x, lambda f: 3e8 / (2 * np.pi * f * 2.5e9)), {}, "in strain"),
        (lambda x: changed(x, lambda f: 1e-7), {}, "fits no known unit"),
        (lambda x: changed(x, lambda f: 0.7), {"generation": 1}, r"below .* noise.*oms_noise="),
        (lambda x: series(generation=2), {"generation": 1}, "looks like second-generation TDI, not first"),
        (lambda x: x, {"generation": 2}, "looks like first-generation TDI, not second"),
        (lambda x: changed(x, lambda f: 30), {}, "generation is not known"),
        (lambda x: changed(x, lambda f: 0.5), {}, "below the problem's instrument noise|not known"),
        (lambda x: without(x, True), {}, "most of it is NaN"),
        (lambda x: {name: own[:2000] for name, own in x.items()}, {}, "too short"),
        (lambda x: x, {"generation": 3}, "generation"),
        (lambda x: x | {"t": x["t"] / DAY}, {}, "is t in seconds.*give its unit"),
        (lambda x: x | {"t": x["t"] * 1e3}, {}, "is t in seconds"),
        (lambda x: x | {"t": x["t"][::-1]}, {}, "must rise in even steps"),
        (lambda x: without(x, np.arange(len(x["t"])) % 100 == 0), {}, "gaps are too frequent"),
        (lambda x: {"t": x["t"], "A": x["X"], "Y": x["Y"]}, {}, "with X, Y and Z or with A and E"),
    ],
)
def test_a_wrong_residual_is_refused_with_its_likely_cause(clean, change, options, message):
    with pytest.raises(InputError, match=message):
        read_residual(change(clean), PROBLEM, "free", **options)


@pytest.mark.parametrize("generation", [1, 2])
@pytest.mark.parametrize("scale", [0.3, 1, 3])
def test_a_grid_that_the_foreground_fills_does_not_confuse_the_generation_or_the_unit(generation, scale):
    narrow = Problem(
        "milky_way", grid={"f_min": 1e-3, "f_max": 1.5e-3, "bin_width": 1e-4}, detector={"years": 1}
    )
    with warnings.catch_warnings(action="error"):
        assert (
            read_residual(series(0, generation, level=scale * LEVEL), narrow, "free").generation == generation
        )


def test_a_loud_line_and_an_unconfirmed_scale_draw_warnings_and_a_filled_gap_is_a_gap(clean):
    line = clean | {"X": clean["X"] + 3e-22 * np.sin(2 * np.pi * 1.85e-3 * clean["t"])}
    with pytest.warns(UserWarning, match="a loud line in 1 bins, the first near 0.00185"):
        assert read_residual(line, PROBLEM, "free").generation == 1
    with pytest.warns(UserWarning, match="cannot be confirmed"):
        read_residual(changed(clean, lambda f: 1.4), PROBLEM, "free", 1)
    filled = clean | {
        name: np.where(clean["t"] % (7 * DAY) < 0.7 * DAY, 1e-24, clean[name]) for name in "XYZ"
    }
    assert read_residual(filled, PROBLEM, "free").seconds["blank"] == pytest.approx(37 * DAY, rel=0.02)


def test_a_glitch_and_a_short_series_draw_warnings(clean):
    with warnings.catch_warnings(action="error"):
        read_residual(clean, PROBLEM, "free").spectrum(PROBLEM)
    glitch = clean | {"X": clean["X"] + 1e-18 * (np.arange(len(clean["t"])) == round(101 * DAY / STEP))}
    with pytest.warns(UserWarning, match="1 of the residual's segments .* near day 102"):
        read_residual(glitch, PROBLEM, "free").spectrum(PROBLEM)
    with pytest.warns(UserWarning) as caught:
        read_residual(without(clean, clean["t"] > 100 * DAY), PROBLEM, "free").spectrum(PROBLEM)
    assert "0.274 years of data" in str(caught[0].message)
    assert "covers only 29%" in str(caught[1].message)


@pytest.mark.slow
def test_from_waveforms_with_gaps_to_a_report(data, tmp_path, capsys):
    emulator = data / "formats/emulator_v2.h5"
    problem = Emulator.load(emulator).problem
    (tmp_path / "problem.json").write_text(json.dumps({"problem": problem.to_dict()}))
    truth = {"n_binaries": 5.5e6, "disk_height": 0.4}
    mock = ["--config", str(tmp_path / "problem.json"), "--params", json.dumps(truth), "--out", str(tmp_path)]
    assert not main(["observe", "--residual", "--gaps", "0.2", "--generation", "2", *mock])
    files = ["--residual", str(tmp_path / "residual.h5"), "--resolved", str(tmp_path / "resolved.csv")]
    short = [
        "--sampler.max_steps=25",
        "--sampler.warmup_steps=25",
        "--sampler.walkers=6",
        "--sampler.temperatures=1",
    ]
    assert not main(["infer", *files, *short, "--emulator", str(emulator), "--out", str(tmp_path / "run")])
    assert "second-generation TDI" in (printed := capsys.readouterr().out) and "20% as NaN" in printed
    assert (tmp_path / "run/seasons.png").exists()
    chain = Chain.load(tmp_path / "run")
    assert chain.observation.residual.describe() in printed

    term = Likelihood(chain.observation, emulator=emulator)._terms.modulation
    assert 1e-4 < stats.chi2.sf(term.chi_squared(params := problem.complete(truth)), term.freedom) < 1 - 1e-4
    late = Observation.from_residual(*files[1::2], problem, orbit={"longitude": 1.5})
    assert "check the orbit" in Likelihood(late, emulator=emulator)._terms.modulation.misfits(params)[0]
    assert main(["infer", *files, "--spectrum", str(tmp_path / "spectrum.csv"), "--out", str(tmp_path)]) == 2


def write_mojito(path, table, orbit=None, at_root=False):
    with h5py.File(path, "w") as file:
        file.attrs["laser_frequency"] = 2.816e14
        group = file if at_root else file.create_group("tdis")
        for name in "XYZ":
            group[f"{name}2"] = 2.816e14 * np.nan_to_num(table[name], nan=1e-15 * np.sin(table["t"]))
        group["tdi_flags"] = np.isnan(table["X"]).astype(int)
        sampling = file if at_root else group.create_group("sampling")
        sampling.attrs.update(t0=table["t"][0], dt=STEP, size=len(table["t"]))
        if orbit:
            from lisaorbits import EqualArmlengthOrbits

            craft = EqualArmlengthOrbits(lambda1=orbit.rotation, m_init1=orbit.longitude - orbit.rotation)
            places = _EclipticOrbits(craft).compute_position(9e7 + 1e5 * np.arange(400), [1, 2, 3])
            for k in range(3):
                file[f"orbits/sc_position_{k + 1}"] = places[:, k] @ sky.TO_ECLIPTIC["icrs"]
            file.create_group("orbits/sampling").attrs.update(t0=9e7, dt=1e5, size=400)
    return path


@pytest.mark.parametrize("at_root", [False, True])
def test_mojito_s_layout_reads_like_a_table_with_its_own_orbit(tmp_path, at_root):
    table = series(generation=2)
    table = without(table, table["t"] % (30 * DAY) < 2 * DAY) | {"t": table["t"] + 9.5e7}
    expected = read_residual(table, PROBLEM, "free", orbit=Orbit(1, -2))
    found = read_residual(write_mojito(tmp_path / "m.h5", table, Orbit(1, -2), at_root), PROBLEM, "free")
    assert (found.generation, found.seconds) == (2, expected.seconds)
    assert (found.orbit.longitude, found.orbit.rotation) == pytest.approx((1, -2), abs=1e-3)
    np.testing.assert_allclose(found.times, expected.times)
    np.testing.assert_allclose(found.spectrum(PROBLEM)[0], expected.spectrum(PROBLEM)[0], rtol=1e-4)
    with pytest.warns(UserWarning, match="holds no spacecraft positions"):
        read_residual(write_mojito(tmp_path / "bare.h5", table), PROBLEM, "free")


def test_a_and_e_read_like_x_y_and_z(clean):
    rotated = tdi.AET_FROM_XYZ @ [clean[name] for name in "XYZ"]
    with pytest.warns(UserWarning, match="codes differ in A and E"):
        found = read_residual(dict(zip("tAET", [clean["t"], *rotated], strict=True)), PROBLEM, "free", 1)
    expected = read_residual(clean, PROBLEM, "free")
    np.testing.assert_allclose(found.spectrum(PROBLEM)[0], expected.spectrum(PROBLEM)[0], rtol=1e-9)


@pytest.mark.filterwarnings("ignore:.*nowhere matches")
def test_free_noise_leaves_the_total_spectrum_and_the_modulation_s_fit_as_they_are():
    free = PROBLEM.with_parameters({"oms_noise": "free", "acceleration_noise": "free"})
    level = SKY.foreground * (np.arange(10) < 6) / 100
    table = series(level=level)
    table |= {name: 0.7 * table[name] for name in "XYZ"}
    with pytest.raises(InputError, match="make both free"):
        read_residual(table, PROBLEM, "free", 1)
    psd, sigma_dex = read_residual(table, free, "free", 1).spectrum(free)
    pulls = np.log10(psd / 0.49 / (level + PROBLEM.noise_psd(PROBLEM.complete()))) / sigma_dex
    assert stats.chi2.sf(pulls @ pulls, len(pulls)) > 1e-4
    data = Observation.from_residual(series(), {"f": [1.5e-3], "amplitude": [1e-20]}, free, generation=1)
    likelihood = Likelihood(data)
    assert likelihood.name == "analytic" and np.isfinite(likelihood({"oms_noise": 0.8}))
    assert not likelihood._misfits(free.complete())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*lists no binaries")
def test_both_amplitudes_of_lisainstrument_s_noise_come_back(data, tmp_path):
    """`lisainstrument` pins a version of Dask, so it gets an environment of its own."""
    uv = [
        sys.executable,
        "-m",
        "uv",
        "run",
        "--no-project",
        "--isolated",
        "--with=lisainstrument",
        "--with=pytdi",
    ]
    subprocess.run([*uv, data / "instrument_noise.py", tmp_path / "noise.h5"], check=True)
    wide = {"low": 0.3, "high": 2}
    fixed = {name: p.fiducial for name, p in Problem().parameters.items()}
    parameters = fixed | {"n_binaries": 1, "oms_noise": wide, "acceleration_noise": wide}
    grid = {"f_min": 5e-4, "f_max": 5e-3, "bin_width": 1e-4}
    problem = Problem(parameters=parameters, grid=grid, convention="physical")
    observed = Observation.from_residual(
        tmp_path / "noise.h5", {"f": [], "amplitude": []}, problem, sky="isotropic"
    )
    chain = infer(Likelihood(observed), tmp_path, SamplerSettings(temperatures=1))
    mean, std = chain.flat.mean(axis=0), chain.flat.std(axis=0)
    print(f"oms_noise and acceleration_noise: {mean} ± {std}")
    assert observed.residual.generation == 2 and not chain.misfits
    assert (np.abs(mean - [7.9 / 15, 2.4 / 3]) < 4 * std).all() and (std < 0.02).all()


def test_a_series_that_ends_inside_the_grid_gives_part_of_the_band(clean):
    wide = Problem("milky_way", grid={"f_min": 1e-3, "f_max": 5e-3, "bin_width": 1e-4}, detector={"years": 1})
    with pytest.warns(UserWarning, match="covers only 10 of the grid's 40 bins, from 1 to 2 mHz"):
        data = Observation.from_residual(clean, {"f": [1.5e-3], "amplitude": [1e-20]}, wide)
    np.testing.assert_allclose(data.psd[:10], read_residual(clean, PROBLEM, "free").spectrum(PROBLEM)[0])
    assert np.isfinite(Likelihood(data.within(1.1e-3))())


@pytest.mark.filterwarnings("ignore:.*nowhere matches")
def test_an_hdf5_file_with_no_positions_has_the_orbit_of_the_problem_s_detector(clean, tmp_path):
    with h5py.File(tmp_path / "ldc.h5", "w") as file:
        file["obs/tdi"] = np.rec.fromarrays([column[:12_000] for column in clean.values()], names=list(clean))
    taiji = Problem(grid=PROBLEM.grid, detector={"name": "taiji", "years": 1}, convention="physical")
    found = read_residual(tmp_path / "ldc.h5", taiji, "free", 1)
    assert found.orbit == taiji.detector.orbit != Orbit()
