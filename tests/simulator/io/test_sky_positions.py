"""Sky positions in every frame and unit give the same resolved binaries."""

import json
from functools import partial
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from astropy import units
from astropy.coordinates import SkyCoord

from gbflow.cli import main
from gbflow.inference import Observation
from gbflow.simulator import (
    CatalogueOptions,
    InputError,
    Problem,
    Simulator,
    threshold,
    threshold_catalogue,
    waveform,
)
from gbflow.simulator.detectors.constellation import CARTWHEEL

in_both = partial(threshold_catalogue, both_conventions=True)
N = 4000
RNG = np.random.default_rng(0)
PHYSICAL = Problem(convention="physical")
BASE = {"frequency": RNG.uniform(1e-3, 2e-3, N), "amplitude": 10 ** RNG.normal(-23, 0.4, N)}
BASE["inclination"] = np.arccos(RNG.uniform(-1, 1, N))
LONGITUDE, LATITUDE = RNG.uniform(0, 2 * np.pi, N), np.arcsin(RNG.uniform(-1, 1, N))
PLACES = SkyCoord(LONGITUDE * units.rad, LATITUDE * units.rad, frame="barycentricmeanecliptic")
ICRS, GALACTIC = PLACES.icrs, PLACES.galactic

_COSINE = 0.5 * np.sin(LATITUDE) - np.sqrt(0.75) * np.cos(LATITUDE) * np.cos(
    np.pi * np.arange(16)[:, None] / 8
)
STRAIN = waveform.strain(BASE) * np.sqrt((1 + 6 * _COSINE**2 + _COSINE**4).mean(axis=0) / 3.2)
EXPECTED = threshold(BASE["frequency"], STRAIN, problem=PHYSICAL)

FORMS = {
    "LDC": {"EclipticLongitude": LONGITUDE, "EclipticLatitude": LATITUDE},
    "degrees": {"lambda": np.degrees(LONGITUDE) - 360, "beta": np.degrees(LATITUDE)},
    "latitude alone": {"ecliptic_latitude [deg]": np.degrees(LATITUDE)},
    "lisacattools": {
        "Ecliptic Longitude": LONGITUDE,
        "coslat": np.sin(LATITUDE),
        "Ecliptic Latitude": 0 * LATITUDE,
    },
    "Galactic": {"l": GALACTIC.l.deg, "b": GALACTIC.b.deg},
    "Galactic, with units": {"GLON": GALACTIC.l, "GLAT": GALACTIC.b},
    "ICRS": {"ra": ICRS.ra.deg, "dec": ICRS.dec.deg},
    "Mojito": {"RightAscension": ICRS.ra.rad, "Declination": ICRS.dec.rad},
}


def test_the_sky_response_averages_to_one_within_its_stated_range():
    responses = CARTWHEEL.at(np.linspace(-1, 1, 200_001))
    assert responses.mean() == pytest.approx(1, abs=1e-5)
    assert pytest.approx((responses.min(), responses.max()), abs=1e-3) == tuple(CARTWHEEL.extremes)
    assert CARTWHEEL.extremes[0] <= responses.min() and responses.max() <= CARTWHEEL.extremes[1]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_every_frame_and_unit_gives_the_same_result(form):
    result = in_both(BASE | FORMS[form], problem=PHYSICAL)
    np.testing.assert_array_equal(result.n_resolved, EXPECTED.n_resolved)
    np.testing.assert_allclose(result.foreground, EXPECTED.foreground, rtol=1e-6)
    assert result.sources[0]["unused"] in ([], ["Ecliptic Latitude"])

    paper = in_both(BASE | FORMS[form])
    np.testing.assert_array_equal(paper.foreground, threshold_catalogue(BASE).foreground)
    totals = {"paper": paper.n_resolved.sum(), "physical": EXPECTED.n_resolved.sum()}
    assert paper.by_convention == result.by_convention == totals


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"beta": np.pi / 2 - LATITUDE, "lambda": LONGITUDE}, "is it a colatitude"),
        ({"ra": np.full(N, "Sgr"), "dec": np.full(N, "south")}, "holds no number|one real number"),
        ({"beta": LATITUDE, "lambda": np.append(6.3, LONGITUDE[1:])}, "lambda is 6.3, but must lie within"),
        ({"ra [rad]": ICRS.ra.deg, "dec [rad]": ICRS.dec.deg}, "give its unit with --units.right_ascension"),
    ],
)
def test_a_sky_that_cannot_be_used_stops_only_the_physical_convention(columns, message):
    with pytest.raises(InputError, match=message):
        threshold_catalogue(BASE | columns, problem=PHYSICAL)
    with pytest.warns(UserWarning, match="averaged over the sky, because of"):
        assert in_both(BASE | columns).by_convention == in_both(BASE).by_convention


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"long": LONGITUDE, "lat": LATITUDE}, "'lat' is taken as the ecliptic latitude"),
        ({"dec": ICRS.dec.deg}, "only half of a sky position"),
        ({"ra": ICRS.ra.hour, "dec": ICRS.dec.deg}, "if it is in hours"),
        ({"lambda": np.degrees(LONGITUDE), "beta": LATITUDE}, "'beta' is taken as degrees"),
        ({"l [deg]": GALACTIC.l.deg, "b": LATITUDE / 2}, "'b' is taken as degrees"),
        ({"lambda": LONGITUDE, "cos_lat": np.cos(LATITUDE)}, "never negative"),
        ({"beta": np.full(N, -1.0)}, "'beta' is taken as the ecliptic latitude"),
        ({"L": LONGITUDE, "B": np.abs(LATITUDE)}, "'L' is taken as the galactic longitude"),
        ({"elat": np.where(np.arange(N) < 5, np.nan, LATITUDE)}, "5 of 4,000 binaries have no sky position"),
    ],
)
def test_what_is_guessed_or_lacking_draws_a_warning(columns, message):
    with pytest.warns(UserWarning, match=message):
        threshold_catalogue(BASE | columns, problem=PHYSICAL)


def test_right_ascension_may_be_in_hours():
    options = CatalogueOptions(units={"right_ascension": "hourangle"})
    table = BASE | {"ra": ICRS.ra.hour, "dec": ICRS.dec.deg}
    result = threshold_catalogue(table, problem=PHYSICAL, options=options)
    np.testing.assert_array_equal(result.n_resolved, EXPECTED.n_resolved)


def test_a_class_that_only_draws_may_give_any_frame():
    def count(**place):
        class Polar:
            parameters: ClassVar = {"n_binaries": N}

            def draw(self, params, n, rng):
                return {name: rng.choice(values, n) for name, values in BASE.items()} | place

        return Simulator(Problem(Polar, convention="physical")).sample(seed=0).n_resolved.sum()

    at_pole = count(ecliptic_latitude=np.pi / 2)
    assert at_pole == count(sin_ecliptic_latitude=1.0) < count()
    assert at_pole == count(right_ascension=1.5 * np.pi, declination=np.radians(66.5607))
    with pytest.raises(InputError, match="half of a sky position"):
        count(declination=0.5)


def test_named_columns_choose_the_frame():
    options = CatalogueOptions({"galactic_longitude": "long", "galactic_latitude": "lat"})
    table = BASE | {"long": GALACTIC.l.deg, "lat": GALACTIC.b.deg}
    result = threshold_catalogue(table, problem=PHYSICAL, options=options)
    np.testing.assert_array_equal(result.n_resolved, EXPECTED.n_resolved)
    again = threshold_catalogue(result.resolved, problem=PHYSICAL)
    np.testing.assert_allclose(again.resolved["gbflow_strain"], STRAIN[EXPECTED.resolved], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*no column sigma_dex")
def test_the_command_gives_both_counts_and_its_tables_keep_their_convention(tmp_path, capsys):
    pd.DataFrame(BASE | FORMS["Galactic"]).to_csv(path := tmp_path / "c.csv", index=False)
    assert main(["threshold", str(path), "--json"]) == 0
    counts = json.loads(capsys.readouterr().out)["by_convention"]
    assert counts["physical"] == EXPECTED.n_resolved.sum() > counts["paper"]
    assert main(["threshold", str(path), "--problem.convention=physical", f"--out={tmp_path}/out"]) == 0
    assert f"a detector sees the {counts['physical']:,} of the physical" in capsys.readouterr().out

    tables = tmp_path / "out/foreground.csv", tmp_path / "out/resolved.csv"
    np.testing.assert_allclose(
        Observation.read(*tables, PHYSICAL).strain, STRAIN[EXPECTED.resolved], rtol=1e-6
    )
    with pytest.raises(InputError, match=r"made in the physical convention.* is in the paper one"):
        Observation.read(*tables)
