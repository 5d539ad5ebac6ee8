"""Ready-made models, written with the public API alone."""

from jaxepi.models._basic import si, sir, sis
from jaxepi.models._covid import covid
from jaxepi.models._rsv import rsv
from jaxepi.models._si_vital import si_vital

__all__ = ["covid", "rsv", "si", "si_vital", "sir", "sis"]
