"""The miniature fit's data: a year of TDI A and E in one narrow band, with every binary of a Milky Way in it.

Throughout this example, `sources` is an array with one row for each source of the fit. Its columns are the
amplitude A, f, ḟ, cos ι, the ecliptic longitude and latitude, the polarization and the initial phase.

The data are Fourier coefficients of shape (2, size), in units of the instrument noise. The band is periodic:
a binary at one edge leaks in at the other, which stands in for the binaries just outside the band.
"""

from dataclasses import dataclass

import numpy as np

from gbflow.inference import Whittle
from gbflow.simulator import Detector, Problem, Simulator, foreground_sky, threshold, waveform
from gbflow.simulator.detectors import tdi
from gbflow.simulator.physics.observables import ORIENTED, named
from gbflow.simulator.waveforms.tdi_waveforms import require_fastgb

YEAR = 365.25 * 86_400
SEGMENTS = 26
HARMONICS = 8
"""The number of annual harmonics that the inverse covariance keeps."""
LOUD = 7.0
FIXED = {
    "primary_mass": 0.65,
    "secondary_slope": 0.0,
    "separation_slope": -1.3,
    "disk_length": 2.5,
    "bulge_radius": 0.8,
}


class Band:
    """A band of `size` Fourier bins near `frequency`, which together are one bin of the problem's grid."""

    def __init__(
        self,
        frequency: float = 1.8e-3,
        size: int = 80 * SEGMENTS,
        n_binaries: tuple[float, float] = (1.3e7, 5.2e7),
        snr_threshold: float = LOUD,
        snr_scatter: float = 1.0,
    ) -> None:
        self.size = size
        self.first = round(frequency * YEAR) - size // 2
        low, high = (self.first - 0.5) / YEAR, (self.first - 0.5 + size) / YEAR
        self.problem = Problem(
            "milky_way",
            parameters=FIXED
            | {"n_binaries": {"law": "log_uniform", "low": n_binaries[0], "high": n_binaries[1]}}
            | {"snr_threshold": snr_threshold, "snr_scatter": snr_scatter},
            grid={"f_min": low, "f_max": high, "bin_width": high - low},
            detector={"years": 1},
        )
        segment = YEAR / SEGMENTS
        self.whittle = Whittle(
            low + (np.arange(size // SEGMENTS) + 0.5) / segment,
            segment,
            self.problem,
            times=segment * (np.arange(SEGMENTS) + 0.5),
        )
        self.noise = self.problem.noise_psd(self.problem.complete()).item()
        self._noise_psds = np.diagonal(self.whittle.covariance(0), axis1=1, axis2=2).T
        generator, orbits = require_fastgb()
        self.samples = 8 * int(np.ceil((6 + 3400 * high) / 4))  # for the antenna's and the orbit's sidebands
        self.width = self.samples + 2 * HARMONICS
        self._generator = generator(orbits(), YEAR, 5, N=self.samples)

    def waveforms(self, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each source's Fourier coefficients, (sources, 2, width), and the bin of its first one."""
        waves = np.zeros((len(sources), 2, self.width), complex)
        starts = np.zeros(len(sources), int)
        rows = sources[:, [1, 2, 0, 5, 4, 6, 3, 7]]
        rows[:, 6] = np.arccos(rows[:, 6])
        for some in np.array_split(np.arange(len(sources)), len(sources) // 150 + 1) if len(sources) else ():
            *channels, first = self._generator.get_fd_tdixyz(rows[some])
            waves[some, :, HARMONICS:-HARMONICS] = tdi.AET_FROM_XYZ[:2] @ np.stack(channels, axis=1)
            starts[some] = (first - HARMONICS - self.first) % self.size
        noise = tdi.noise_parts(self.problem.detector, sources[:, 1]).sum(axis=0)[:, 0]
        return waves / np.sqrt(YEAR / 2 * noise)[:, None, None], starts

    def signal(self, sources: np.ndarray) -> np.ndarray:
        """Return the sum of the sources' waveforms in A and E, (2, size)."""
        waves, starts = self.waveforms(sources)
        total = np.zeros((self.size, 2), complex)
        np.add.at(total, (starts[:, None] + np.arange(self.width)) % self.size, waves.swapaxes(1, 2))
        return total.T.copy()

    def segments(self, residual: np.ndarray) -> np.ndarray:
        """Return the residual in time segments, (segments, 3, frequencies), as `Whittle` takes it.

        The channel T sees no binaries at these frequencies, so it is given the power of its noise.
        """
        series = np.fft.ifft(residual, norm="ortho").reshape(2, SEGMENTS, -1)
        short = np.fft.fft(series, norm="ortho").swapaxes(0, 1)
        short = np.concatenate([short, np.ones_like(short[:, :1])], axis=1)
        return short * np.sqrt(self.whittle.segment / 2 * self._noise_psds)

    def weights(self, covariance: np.ndarray) -> np.ndarray:
        """Return the annual harmonics of the inverse of `Whittle.covariance` in A and E.

        The shape is (harmonics, 2, 2), and the harmonics run from -`HARMONICS` to `HARMONICS`.
        """
        inverse = np.linalg.inv((covariance[..., :2, :2] / self._noise_psds[0, :, None, None]).mean(axis=1))
        phases = np.outer(np.arange(-HARMONICS, HARMONICS + 1), self.whittle.times / YEAR)
        return np.tensordot(np.exp(-2j * np.pi * phases), inverse, 1) / SEGMENTS

    def psd(self, sources: np.ndarray) -> np.ndarray:
        """Return the PSD that each source would add to the foreground, in 1/Hz."""
        return strain(sources) ** 2 * self.problem.psd_per_strain_squared

    def snr(self, sources: np.ndarray, foreground: float) -> np.ndarray:
        """Return each source's SNR against the noise and this foreground, as the threshold defines it."""
        return strain(sources) / self.problem.strain_error(self.noise + foreground)


def strain(sources: np.ndarray) -> np.ndarray:
    """Return the strain h of each source, with its inclination and sky response, (sources,)."""
    return Detector().strain(named(sources))


def with_phases(rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return these rows of six parameters with a random polarization and initial phase added to each."""
    return np.column_stack([rows, rng.random((len(rows), 2)) * [np.pi, 2 * np.pi]])


@dataclass(frozen=True)
class Sky:
    """One simulated data set, and the truth behind it.

    Attributes:
        data: The Fourier coefficients of A and E, (2, size).
        parameters: The true values of the free hyperparameters.
        binaries: Every binary in the band, (binaries, 8).
        resolved: Whether each binary passes the problem's threshold.
        loud: Whether each binary passes a sharp threshold at an SNR of `LOUD`.
    """

    data: np.ndarray
    parameters: dict[str, float]
    binaries: np.ndarray
    resolved: np.ndarray
    loud: np.ndarray

    @classmethod
    def draw(
        cls, band: Band, seed: int, params: dict[str, float] | None = None, gaussian: bool = False
    ) -> "Sky":
        """Draw a galaxy and its data. Hyperparameters that are left out are drawn from the prior.

        With `gaussian`, Gaussian noise of the same PSD replaces the unresolved binaries.
        """
        rng = np.random.default_rng(seed)
        problem = band.problem
        drawn = problem.from_quantiles(rng.random(len(problem.priors))) | (params or {})
        truth = {name: float(drawn[name]) for name in problem.priors}
        everything = {"snr_threshold": 0.1, "snr_scatter": 0}
        table = Simulator(problem).sample(truth | everything, seed=seed, resolved=True).resolved[0]
        table["frequency_derivative"] = waveform.frequency_derivative(table)
        unit = {name: table[name] for name in ORIENTED[3:]} | {"amplitude": 1.0}
        table["amplitude"] = Detector().strain(table) / Detector().strain(unit)
        binaries = with_phases(np.column_stack([table[name] for name in ORIENTED]), rng)

        noise = rng.standard_normal((2, 2, band.size, 2)).view(complex)[..., 0] / np.sqrt(2)
        resolved, loud = (
            threshold(binaries[:, 1], strain(binaries), given, problem=problem, seed=seed).resolved
            for given in ({}, {"snr_threshold": LOUD, "snr_scatter": 0})
        )
        if not gaussian:
            return cls(band.signal(binaries) + noise[0], truth, binaries, resolved, loud)
        foreground = band.psd(binaries[~resolved]).sum()
        covariance = band.whittle.covariance(foreground, sky=foreground_sky(truth, problem=problem))
        roots = np.linalg.cholesky(
            (covariance[..., :2, :2] / band._noise_psds[0, :, None, None]).mean(axis=1)
        )
        series = np.einsum("sab,bsk->ask", roots, noise[1].reshape(2, SEGMENTS, -1)).reshape(2, -1)
        data = band.signal(binaries[resolved]) + np.fft.fft(series, norm="ortho")
        return cls(data, truth, binaries, resolved, loud)
