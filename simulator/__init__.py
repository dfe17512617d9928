"""Draw galaxies of compact binaries and split them into resolved sources and a foreground."""

from .catalogues.reading import CatalogueOptions
from .catalogues.splitting import CatalogueSplit, threshold_catalogue
from .detector import Detector
from .draws import Draws
from .errors import InputError
from .generation import write_training_set
from .grid import Grid
from .problem import Problem
from .sampling import Simulator
from .thresholding import Split, threshold
from .training_set import TrainingSet

__all__ = [
    "CatalogueOptions",
    "CatalogueSplit",
    "Detector",
    "Draws",
    "Grid",
    "InputError",
    "Problem",
    "Simulator",
    "Split",
    "TrainingSet",
    "threshold",
    "threshold_catalogue",
    "write_training_set",
]
