import numpy as np
import pytest

from gbflow.simulator import Detector
from gbflow.simulator.detectors import tdi


def test_the_response_follows_its_long_wavelength_series():
    detector, frequency = Detector(), np.geomspace(1e-5, 1e-2, 30)
    x, channels = detector.arm_phase(frequency), tdi.sky_response(detector, frequency)
    michelson = channels.mean(axis=1) / (4 * x * np.sin(x)) ** 2
    assert michelson[0] == pytest.approx(3 / 20, rel=1e-6)
    assert (np.abs(2 * michelson - (3 / 10 - 507 / 5040 * x**2)) < 0.02 * x**4 + 1e-9).all()
    np.testing.assert_allclose(channels[:, 0], channels[:, 1], rtol=1e-9)
