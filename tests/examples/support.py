from pathlib import Path

from jaxepi.reports.models import names_in

EXAMPLES = Path(__file__).resolve().parents[2] / "experiments" / "examples"


def example(name):
    """The names that an example's file or package defines."""
    return names_in(EXAMPLES / name if (EXAMPLES / name).is_dir() else EXAMPLES / f"{name}.py")
