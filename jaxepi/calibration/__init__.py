"""Fit a model to data: a search for the best parameters, and a posterior for their uncertainty."""

from jaxepi.calibration.calls.calibrate import calibrate
from jaxepi.calibration.calls.posterior import posterior
from jaxepi.calibration.fits.posterior import Posterior
from jaxepi.calibration.fits.results import Calibration
from jaxepi.calibration.observation.targets import Target

__all__ = ["Calibration", "Posterior", "Target", "calibrate", "posterior"]
