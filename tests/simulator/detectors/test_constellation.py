import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gbflow.simulator import Orbit
from gbflow.simulator.detectors import constellation, tdi
from gbflow.simulator.detectors.constellation import CARTWHEEL
from gbflow.simulator.waveforms.tdi_waveforms import (
    _EclipticOrbits,
    require_fastgb,
)


@pytest.mark.parametrize("orbit", [Orbit(), Orbit(1.1, -0.4)])
def test_the_antennas_are_those_of_lisaorbits(orbit):
    times = np.linspace(0, 4e7, 9)
    orbits = require_fastgb()[1](lambda1=orbit.rotation, m_init1=orbit.longitude - orbit.rotation)
    craft = _EclipticOrbits(orbits).compute_position(times, [1, 2, 3]).T
    arms = (np.roll(craft, -1, axis=1) - craft) / 2.5e9
    squares = np.einsum("ist,kst->stik", arms, arms)
    expected = np.tensordot(tdi.AET_FROM_XYZ[:2], squares - np.roll(squares, 1, axis=0), 1) / 1.5
    np.testing.assert_allclose(
        np.tensordot(orbit._antennas(times), constellation._TRACELESS, 1), expected, atol=1e-7
    )


@given(st.floats(0, 6.28), st.floats(-1.5, 1.5))
def test_a_direction_s_power_is_modulated_as_the_formula_says(longitude, latitude):
    times = np.linspace(0, 3e7, 7)
    moments = constellation.direction_moments(np.array(longitude), np.array(latitude))[0]
    c = np.sin(latitude) / 2 - np.sqrt(0.75) * np.cos(latitude) * np.cos(
        2 * np.pi * times / constellation.YEAR - longitude
    )
    np.testing.assert_allclose(
        (Orbit()._design(times) @ moments)[:, :2].mean(axis=1), (1 + 6 * c**2 + c**4) / 3.2
    )
    assert moments @ constellation.YEARLY_MEAN == pytest.approx(CARTWHEEL.at(np.sin(latitude)))
