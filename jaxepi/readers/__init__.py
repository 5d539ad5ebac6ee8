"""Readers of surveillance data, life tables, contacts and parameters: from files as they come, or DataFrames."""

from jaxepi.readers.contacts import contact_matrix, timed_contacts
from jaxepi.readers.countries import Country, country
from jaxepi.readers.demography import age_distribution, life_table
from jaxepi.readers.revisions import releases
from jaxepi.readers.settings import parameters, scenarios
from jaxepi.readers.surveillance import hubverse, ilinet, rsvnet
from jaxepi.readers.timeseries import series

__all__ = [
    "Country",
    "age_distribution",
    "contact_matrix",
    "country",
    "hubverse",
    "ilinet",
    "life_table",
    "parameters",
    "releases",
    "rsvnet",
    "scenarios",
    "series",
    "timed_contacts",
]
