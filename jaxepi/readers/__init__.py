"""Readers for surveillance, demographic and contact files, as they are downloaded or saved from a spreadsheet."""

from jaxepi.readers.contacts import contact_matrix, timed_contacts
from jaxepi.readers.demography import age_distribution, life_table
from jaxepi.readers.surveillance import hubverse, ilinet, rsvnet, series

__all__ = [
    "age_distribution",
    "contact_matrix",
    "hubverse",
    "ilinet",
    "life_table",
    "rsvnet",
    "series",
    "timed_contacts",
]
