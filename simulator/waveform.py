"""`physics.waveform`, under the name by which scripts import it."""

from .physics.waveform import *  # noqa: F403
