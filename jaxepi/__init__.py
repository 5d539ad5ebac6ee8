"""Epidemics on dynamic contact networks, in Python and JAX."""

import importlib
from typing import Any

from jaxepi._version import __version__ as __version__

_HOMES = {
    "population": "Population",
    "network.fit": "fit_network",
    "network.statistics": "network_statistics",
    "network.diagnostics": "diagnose",
    "network.custom": "pair_term degree_term",
    "network.contact_matrix": "contact_matrix_layer",
    "network.layer": "Layer",
    "network.given": "fixed_layer household_layer recorded_layer",
    "processes.state": "State",
    "processes.contacts": "resimulate",
    "processes.transmission": "transmission",
    "processes.progression": "progression Transition first_cases",
    "processes.demography": "ageing departures arrivals",
    "processes.tallies": "count mean",
    "processes.values": "during",
    "engine.parameters": "Parameter probability",
    "engine.model": "Model",
    "engine.scenarios": "sweep",
    "results.results": "Results",
    "results.checkpoint": "Checkpoint",
    "runs.simulate": "simulate",
    "loading": "load",
}


def __getattr__(name: str) -> Any:
    if name in ("models", "readers"):
        return importlib.import_module(f"jaxepi.{name}")
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"jaxepi.{home}"), name)
    if not name.startswith("_") and name[0].isupper() or name in ("calibrate", "posterior"):
        return getattr(importlib.import_module("jaxepi.calibration"), name)
    raise AttributeError(name)
