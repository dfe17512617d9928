"""The miniature fit's data: every binary of a small galaxy as a sinusoid, and instrument noise.

The waveform is a toy. A binary is monochromatic and the detector stands still. A and E each see it at the
sky-averaged amplitude, with a phase of their own. A leaf is (amplitude, frequency, phase in A, phase in E).
"""

from dataclasses import dataclass

import numpy as np

from gbflow.inference import Whittle
from gbflow.simulator import Problem, threshold
from gbflow.simulator.waveform import STRAIN_PER_AMPLITUDE, frequency, strain

PROBLEM = Problem(
    parameters={
        "mass_mean": {"low": 0.45, "high": 0.75},
        "n_binaries": {"law": "log_uniform", "low": 4e3, "high": 1.6e4},
        "oms_noise": {"law": "log_uniform", "low": 0.7, "high": 1.4},
        "acceleration_noise": {"law": "log_uniform", "low": 0.7, "high": 1.4},
    }
    | {
        # Low, so that the unresolved binaries come near the Gaussian foreground that the fit assumes.
        "snr_threshold": 2.5,
        "mass_std": 0.15,
        "separation_slope": 0.5,
        "disk_scale": 3.31,
        "bulge_radius": 0.75,
        "bulge_fraction": 0.33,
    },
    grid={"f_min": 1e-3, "f_max": 1.4e-3, "bin_width": 1e-4},
    detector={"years": 0.25},
)
DURATION = PROBLEM.detector.duration
GRID = PROBLEM.grid
FREQUENCY = np.arange(int(GRID.f_min * DURATION) + 1, int(GRID.f_max * DURATION) + 1) / DURATION
WHITTLE = Whittle(FREQUENCY, DURATION, PROBLEM)
_PEAK = DURATION / 2 * STRAIN_PER_AMPLITUDE * np.sqrt(WHITTLE.response[:, 0, 0])


def peak_per_amplitude(at: np.ndarray) -> np.ndarray:
    """The height of a binary's Fourier transform."""
    return np.interp(at, FREQUENCY, _PEAK)


def signal(leaves: np.ndarray) -> np.ndarray:
    """The Fourier transform of these binaries in A, E and T, which sees none of them: (3, frequencies)."""
    heights = leaves[:, 0] * peak_per_amplitude(leaves[:, 1]) * np.exp(1j * leaves[:, 2:].T)
    # sinc(k - x) = (-1)^k sin(πx) / [π (x - k)] for whole k, which needs no sine per frequency.
    whole = np.rint(DURATION * FREQUENCY)
    x = DURATION * leaves[:, 1:2]
    heights = np.vstack([heights * np.sin(np.pi * x.T) / np.pi, np.zeros(len(leaves))])
    shapes = 1 / (x - whole)
    return (heights.real @ shapes + 1j * (heights.imag @ shapes)) * (1 - 2 * (whole % 2))


@dataclass(frozen=True)
class Sky:
    """The data, and the truth: all binaries in the band, and which of them pass the threshold."""

    data: np.ndarray
    parameters: dict[str, float]
    binaries: np.ndarray
    resolved: np.ndarray

    @classmethod
    def draw(cls, rng: np.random.Generator, gaussian: bool = False) -> "Sky":
        """At parameters from the prior. `gaussian` turns the unresolved binaries into noise of their PSD."""
        point = PROBLEM.from_quantiles(rng.random(len(PROBLEM.priors)))
        truth = {name: float(value) for name, value in point.items()}
        galaxy = PROBLEM.population.draw(truth, rng.poisson(truth["n_binaries"]), rng)
        f, h = (each[GRID.locate(frequency(galaxy)) >= 0] for each in (frequency(galaxy), strain(galaxy)))
        binaries = np.column_stack([h / STRAIN_PER_AMPLITUDE, f, rng.uniform(0, 2 * np.pi, (len(f), 2))])
        noise = {name: truth[name] for name in ("oms_noise", "acceleration_noise")}
        split = threshold(f, h, noise, problem=PROBLEM)
        sinusoids, foreground = (binaries[split.resolved], split.foreground) if gaussian else (binaries, 0)
        data = signal(sinusoids) + WHITTLE.simulate(foreground, noise, seed=rng)[0]
        return cls(data, truth, binaries, split.resolved)

    def match(self, leaves: np.ndarray) -> tuple[int, int, int]:
        """The numbers of leaves that are resolved binaries, real but under the threshold, and false.

        A leaf matches the loudest binary left within 1 / T in frequency and a factor of 2 in amplitude.
        """
        free = np.ones(len(self.binaries), bool)
        found = []
        for amplitude, f in leaves[np.argsort(-leaves[:, 0]), :2]:
            near = np.abs(self.binaries[:, 1] - f) * DURATION < 1
            alike = free & near & (np.abs(np.log2(self.binaries[:, 0] / amplitude)) < 1)
            if alike.any():
                found.append(np.argmax(self.binaries[:, 0] * alike))
                free[found[-1]] = False
        resolved = int(self.resolved[found].sum())
        return resolved, len(found) - resolved, len(leaves) - len(found)
