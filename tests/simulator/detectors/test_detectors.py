import json
import math
import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gbflow.cli import main
from gbflow.cli.simulator_commands import read_problem
from gbflow.inference import Likelihood, Observation, Whittle, observe
from gbflow.simulator import (
    Detector,
    InputError,
    Problem,
    Simulator,
    Taiji,
    TianQin,
    TrainingSet,
    foreground_sky,
    threshold_catalogue,
    write_training_set,
)
from gbflow.simulator.detectors import tdi
from gbflow.simulator.physics import sky

FREQUENCY = np.geomspace(3e-4, 2e-2, 7)
NARROW = {"f_min": 4.2e-3, "f_max": 4.4e-3}


class Lined(Detector):
    """Its noise is no sum of the two usual parts, and it has a line narrower than a table's step."""

    cone_angle = 0.3
    duty_cycle = 0.8

    def noise_psd(self, frequency, *factors):
        return super().noise_psd(frequency, *factors) / 4 + 1e-39 * (abs(frequency - 3.025e-3) < 1e-6)

    def response(self, frequency):
        return super().response(frequency) * (frequency / 1e-3) ** 0.1

    def measurement_errors(self, snr, frequency):
        return tuple(3 * error for error in super().measurement_errors(snr, frequency))


@pytest.mark.parametrize(
    ("name", "arm", "metrology", "acceleration", "years"),
    [
        ("taiji", 3e9, 64e-24 * (1 + (2 / 3) ** 4), 9e-30 * (1 + (0.4 / 3) ** 2) * (1 + (3 / 8) ** 4), 4),
        ("tianqin", math.sqrt(3) * 1e8, 1e-24, 1e-30 * (1 + 0.1 / 3), 2),
    ],
)
def test_the_noise_at_3_mhz_and_the_observing_time_are_the_published_ones(
    name, arm, metrology, acceleration, years
):
    detector = Problem(detector={"name": name}).detector
    transfer = 2 * (1 + math.cos(2 * math.pi * 3e-3 * arm / 299_792_458) ** 2)
    expected = (metrology + transfer * acceleration / (2 * math.pi * 3e-3) ** 4) / arm**2
    assert detector.noise_psd(np.array(3e-3)) / expected == pytest.approx(1, rel=1e-12)
    assert detector.duration == years * 365.25 * 86_400


def test_tianqin_s_sensitivity_is_legwork_s():
    from astropy import units
    from legwork import psd

    theirs = psd.tianqin_psd(FREQUENCY * units.Hz, confusion_noise=None).value
    # LEGWORK takes the acceleration noise's transfer function at long waves.
    np.testing.assert_allclose(
        TianQin().noise_psd(FREQUENCY) / TianQin().response(FREQUENCY), theirs, rtol=1e-3
    )


@given(st.floats(0, 6.28), st.floats(-1.57, 1.57), st.floats(0, 1.57))
def test_the_sky_response_is_the_yearly_mean_of_a_turning_plane_s(longitude, latitude, cone_angle):
    response = sky.SkyResponse(longitude, latitude, cone_angle)
    angle = 2 * np.pi * np.arange(16) / 16
    axis, east, north = sky.local_axes(np.array(longitude), np.array(latitude))[..., None]
    normal = np.cos(cone_angle) * axis + np.sin(cone_angle) * (east * np.cos(angle) + north * np.sin(angle))
    places = {sky.SKY[0]: np.linspace(0, 6, 9), sky.SKY[1]: np.linspace(-1.5, 1.5, 9)}
    cosine = sky.unit_vectors(*places.values()).T @ normal
    found = response.amplification(places) ** 2
    np.testing.assert_allclose(found, ((1 + 6 * cosine**2 + cosine**4) / 3.2).mean(axis=1))
    assert response.extremes[0] <= found.min() and found.max() <= response.extremes[1] + 1e-6


def test_tianqin_is_eight_times_as_sensitive_along_its_normal_as_in_its_plane():
    table = {
        "amplitude": np.ones(2),
        sky.SKY[0]: np.radians([120.5, 210.5]),
        sky.SKY[1]: np.radians([-4.7, 0]),
    }
    np.testing.assert_allclose(TianQin().strain(table) ** 2, 3.2 * np.array([8, 1]) / 3.2)


def test_fisher_errors_reproduce_the_four_year_fits_and_leave_them_for_a_short_mission():
    """Taiji moves as LISA does, so at one SNR its errors are LISA's. The fits were made independently."""
    snr = np.full(len(FREQUENCY), 20.0)
    fits = np.array(Detector().measurement_errors(snr, FREQUENCY))
    np.testing.assert_allclose(Taiji().measurement_errors(snr, FREQUENCY), fits, rtol=0.06)
    # Within one year, a drift in frequency can pass for the Doppler shift of another position.
    one_year = Detector(years=1).measurement_errors(snr, FREQUENCY) / (fits * [[16], [1]])
    assert (one_year[:, -1] > 2).all() and (one_year[:, 0] < 1.5).all()


@pytest.mark.parametrize("name", ["taiji", "tianqin"])
def test_each_detector_s_mock_is_fitted_by_its_own_likelihood(name):
    problem = Problem("milky_way", grid={"f_min": 1.9e-3, "f_max": 4.4e-3}, detector=name)
    mock = observe(problem=problem, seed=3, errors=True)
    assert set(sky.SKY) <= mock.resolved.keys()
    expected = Simulator(problem, method="aggregate").sample(n=200, seed=4).n_resolved.sum(axis=1)
    assert abs(len(mock.bins) - expected.mean()) < 4 * expected.std()
    steps = np.array([-1, 0, 1])
    for parameter, fiducial, step in (("bulge_fraction", 0.15, 0.01), ("disk_length", 2.5, 0.05)):
        lower, middle, upper = Likelihood(mock)({parameter: fiducial + step * steps})
        assert abs(upper - lower) / 2 < 4 * math.sqrt(2 * middle - upper - lower), parameter


def test_what_tianqin_cannot_do_is_refused_by_name(tmp_path, capsys):
    problem = Problem("milky_way", grid=NARROW, detector="tianqin")
    table = {"frequency": [4.3e-3], "amplitude": [1e-21]}
    for attempt in (
        lambda: Observation.from_residual(tmp_path / "none.h5", table, problem),
        lambda: observe(problem=problem, residual=tmp_path / "residual.h5"),
        lambda: threshold_catalogue(table, problem=problem, waveforms=True),
        lambda: Whittle([4.3e-3], 1e6, problem),
        lambda: foreground_sky(problem=problem),
    ):
        with pytest.raises(InputError, match="is not available for the detector tianqin"):
            attempt()
    with pytest.raises(InputError, match="residual is the file to write"):
        observe(problem=problem, residual=True)
    assert main(["observe", "--problem.detector.name=decigo", f"--out={tmp_path}/mock"]) == 2
    assert "choose from lisa, taiji, tianqin" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_taiji_sees_lisa_s_annual_modulation_forty_degrees_earlier():
    lisa, taiji = (
        foreground_sky(problem=Problem("milky_way", grid=NARROW, detector=name), foreground=[1e-36] * 4)
        for name in ("lisa", "taiji")
    )
    times = np.linspace(0, 3e7, 9)
    later = lisa.pattern(times + 40 / 360 * 3.15582e7)
    np.testing.assert_allclose(taiji.pattern(times)[..., :2].sum(-1), later[..., :2].sum(-1), rtol=0.01)


class Interrupted(Detector):
    duration = property(lambda self: 0.75 * self.years * 365.25 * 86_400)


@pytest.mark.parametrize(
    "detector", [Taiji(years=2), TianQin(arm_length=2e8), Lined(years=3), Interrupted()], ids=repr
)
def test_a_detector_survives_saving(detector, tmp_path):
    problem = Problem(detector=detector, grid={"f_min": 2.8e-3, "f_max": 3.2e-3}).with_parameters({})
    assert problem.detector is detector
    write_training_set(tmp_path / "set.h5", problem, points=2)
    stored = pickle.loads(pickle.dumps(TrainingSet.load(tmp_path / "set.h5").problem))
    assert stored == problem and stored.detector.name == detector.name
    assert stored.sky_response == problem.sky_response
    centres = problem.grid.centres
    for own in (problem, stored):
        np.testing.assert_allclose(own.noise_psd(own.complete()), detector.noise_psd(centres), rtol=1e-6)
    snr = np.full(len(centres), 30.0)
    for method in (
        lambda own: own.duration,
        lambda own: own.response(FREQUENCY),
        lambda own: own.measurement_errors(snr, centres),
        lambda own: tdi.noise_parts(own, centres),
    ):
        np.testing.assert_allclose(method(stored.detector), method(detector), rtol=1e-4)
    with pytest.raises(InputError, match=f"disagree on detector: lisa against {detector.name}"):
        Problem().require_covers(stored, "the emulator", "the problem")


def test_a_tabulated_noise_is_used_and_stored_without_its_file(tmp_path):
    frequency = np.geomspace(1e-4, 1e-2, 30)
    psd = Taiji().noise_psd(frequency) * (frequency / 1e-3) ** 0.05
    np.savetxt(path := tmp_path / "noise.csv", np.c_[frequency, psd], delimiter=",", header="frequency,psd")
    problem = Problem(detector={"name": "taiji", "noise": path})
    assert problem == Problem(detector={"name": "taiji", "noise": {"frequency": frequency, "psd": psd}})
    path.unlink()
    stored = Problem.from_dict(json.loads(json.dumps(problem.to_dict())))
    centres = stored.grid.centres
    expected = Taiji().noise_psd(centres, 2, 1) * (centres / 1e-3) ** 0.05
    np.testing.assert_allclose(stored.noise_psd(stored.complete({"oms_noise": 2})), expected, rtol=1e-6)

    other = Problem(detector={"name": "taiji", "noise": {"frequency": frequency, "psd": 1.1 * psd}})
    with pytest.raises(InputError, match=r"disagree on detector.table.metrology: one table against another"):
        stored.require_same(other, "this", "that")
    with pytest.raises(InputError, match=r"table covers 0.0001 to 0.01 Hz, and not all of"):
        Problem("milky_way", detector=stored.detector)
    with pytest.raises(InputError, match=r"detector.noise must map names to values"):
        Problem.from_dict({"detector": {"noise": "a stored file may not name another.csv"}})


def test_flags_change_a_stored_detector_only_where_they_differ():
    curve = {"frequency": FREQUENCY, "psd": 2 * Taiji().noise_psd(FREQUENCY)}
    stored = Problem(detector={"name": "taiji", "years": 2, "noise": curve})
    for same in ("taiji", {"name": "Taiji"}, {"years": 2}):
        assert read_problem({"detector": same}, stored) == stored
    assert read_problem({"detector": {"name": "tianqin"}}, stored).detector == TianQin(years=2)
    with pytest.raises(InputError, match="a table for its own arm_length"):
        read_problem({"detector": {"arm_length": 2e9}}, stored)


@pytest.mark.parametrize(
    ("detector", "message"), [("tianqin", "name tianqin, not lisa"), ({"years": 2}, "years 2.0, not 4.0")]
)
def test_a_mock_that_is_read_with_another_detector_draws_a_warning(detector, message, tmp_path):
    grid = {"f_min": 3e-3, "f_max": 3.2e-3}
    mock = observe(problem=Problem(grid=grid, detector=detector), measured=True)
    for _ in range(2):
        mock.write(tmp_path, force=True)
    tables = tmp_path / "spectrum.csv", tmp_path / "resolved.csv"
    with pytest.warns(UserWarning, match=message):
        Observation.read(*tables, Problem(grid=grid))
    with warnings.catch_warnings(action="error"):
        Observation.read(*tables, mock.problem)
