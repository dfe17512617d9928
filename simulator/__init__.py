"""Draw galaxies of compact binaries and split them into resolved sources and a foreground."""

from .catalogues.options import CatalogueOptions
from .catalogues.splitting import CatalogueSplit, threshold_catalogue
from .physics.constellation import Orbit
from .physics.detector import Detector
from .physics.grid import Grid
from .populations.factors.sources import Sources
from .populations.factors.space import Space
from .populations.foreground_sky import ForegroundSky, foreground_sky
from .problem import Problem
from .runtime.errors import InputError
from .samplers.simulator import Simulator
from .selection.draws import Draws
from .selection.imperfect import ImperfectFit
from .selection.thresholding import Split, threshold
from .sets.generation import write_training_set
from .sets.training_set import TrainingSet

__all__ = [
    "CatalogueOptions",
    "CatalogueSplit",
    "Detector",
    "Draws",
    "ForegroundSky",
    "Grid",
    "ImperfectFit",
    "InputError",
    "Orbit",
    "Problem",
    "Simulator",
    "Sources",
    "Space",
    "Split",
    "TrainingSet",
    "foreground_sky",
    "threshold",
    "threshold_catalogue",
    "write_training_set",
]
