"""The public functions and classes. The ready-made models are written with these alone."""

from jaxepi.calibration.calls.calibrate import calibrate
from jaxepi.calibration.calls.check_priors import check_priors
from jaxepi.calibration.calls.particle_filter import particle_filter
from jaxepi.calibration.calls.pooling import compare_posteriors, pool_posteriors
from jaxepi.calibration.calls.posterior import posterior
from jaxepi.calibration.fits.posterior import Posterior
from jaxepi.calibration.fits.predictive import Check
from jaxepi.calibration.fits.results import Calibration
from jaxepi.calibration.observation.targets import Target
from jaxepi.calibration.priors import Wander
from jaxepi.engine.model import Model
from jaxepi.engine.parameters import Parameter, probability
from jaxepi.forecasting.backtest import backtest
from jaxepi.forecasting.forecast import Forecast
from jaxepi.forecasting.releases import nowcast
from jaxepi.loading import load
from jaxepi.network.diagnostics.diagnose import Diagnostics
from jaxepi.network.fitting.contact_matrix import contact_matrix_layer
from jaxepi.network.fitting.egocentric import SurveyTargets, survey_targets
from jaxepi.network.fitting.fit import fit_network
from jaxepi.network.fitting.fitted import FittedLayer
from jaxepi.network.formula.custom import degree_term, pair_term
from jaxepi.network.formula.statistics import network_statistics
from jaxepi.network.given.layers import fixed_layer, household_layer, recorded_layer
from jaxepi.network.layer import Layer
from jaxepi.population import Population
from jaxepi.processes.demography import ageing, arrivals, departures
from jaxepi.processes.events import during, event
from jaxepi.processes.progression import Transition, progression
from jaxepi.processes.resimulation import resimulate
from jaxepi.processes.seeding import first_cases
from jaxepi.processes.state import State
from jaxepi.processes.stays import Stay
from jaxepi.processes.tallies import count, mean
from jaxepi.processes.ties import Ties
from jaxepi.processes.transmission import transmission
from jaxepi.results.checkpoint import Checkpoint
from jaxepi.results.economics import CostEffectiveness
from jaxepi.results.results import Results
from jaxepi.results.trees import Tree
from jaxepi.runs.scenarios import sweep
from jaxepi.simulation.diagnosis import diagnose
from jaxepi.simulation.refit import refit
from jaxepi.simulation.simulate import simulate
from jaxepi.synthetic import synthetic_population

__all__ = [
    "Calibration",
    "Check",
    "Checkpoint",
    "CostEffectiveness",
    "Diagnostics",
    "FittedLayer",
    "Forecast",
    "Layer",
    "Model",
    "Parameter",
    "Population",
    "Posterior",
    "Results",
    "State",
    "Stay",
    "SurveyTargets",
    "Target",
    "Ties",
    "Transition",
    "Tree",
    "Wander",
    "ageing",
    "arrivals",
    "backtest",
    "calibrate",
    "check_priors",
    "compare_posteriors",
    "contact_matrix_layer",
    "count",
    "degree_term",
    "departures",
    "diagnose",
    "during",
    "event",
    "first_cases",
    "fit_network",
    "fixed_layer",
    "household_layer",
    "load",
    "mean",
    "network_statistics",
    "nowcast",
    "pair_term",
    "particle_filter",
    "pool_posteriors",
    "posterior",
    "probability",
    "progression",
    "recorded_layer",
    "refit",
    "resimulate",
    "simulate",
    "survey_targets",
    "sweep",
    "synthetic_population",
    "transmission",
]
