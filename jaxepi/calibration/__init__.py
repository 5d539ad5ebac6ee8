"""Fit a model to data: a search for the best parameters, and a posterior for their uncertainty."""

from jaxepi.calibration.results import Calibration, Posterior
from jaxepi.calibration.search import calibrate
from jaxepi.calibration.smc import posterior
from jaxepi.calibration.targets import Target

__all__ = ["Calibration", "Posterior", "Target", "calibrate", "posterior"]
