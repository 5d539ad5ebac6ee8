"""Ready-made models, written with the public API alone."""

from jaxepi.models.basic import si, sir, sis
from jaxepi.models.covid_model import covid
from jaxepi.models.rsv_model import rsv
from jaxepi.models.si_vital_model import si_vital

__all__ = ["covid", "rsv", "si", "si_vital", "sir", "sis"]
