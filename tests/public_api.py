"""The public names and their signatures. `python -m tests.public_api` prints the API reference from them."""

import inspect
import re

import jaxepi as je

SECTIONS = {
    "People and layers": "Population synthetic_population fit_network FittedLayer Layer pair_term degree_term "
    "contact_matrix_layer fixed_layer household_layer recorded_layer network_statistics survey_targets SurveyTargets "
    "diagnose Diagnostics refit",
    "Models": "Model Parameter probability State Ties first_cases resimulate transmission progression Transition Stay "
    "ageing departures arrivals event during count mean",
    "Ready-made models": " ".join(f"models.{name}" for name in je.models.__all__),
    "Runs and results": "simulate sweep Results CostEffectiveness Tree Checkpoint load",
    "Calibration": "Target calibrate Calibration posterior particle_filter Wander Posterior check_priors Check "
    "pool_posteriors compare_posteriors",
    "Forecasts": "nowcast backtest Forecast",
    "Readers": " ".join(f"readers.{name}" for name in je.readers.__all__),
}
# Users get these from functions, and do not construct them.
RETURNED = {
    "FittedLayer",
    "Layer",
    "Diagnostics",
    "SurveyTargets",
    "State",
    "Ties",
    "Results",
    "Tree",
    "CostEffectiveness",
    "Checkpoint",
    "Calibration",
    "Posterior",
    "Check",
    "readers.Country",
}


def find(name):
    found = je
    for part in name.split("."):
        found = getattr(found, part)
    return found


def signature(name, value):
    """A name with its arguments and their defaults, without types."""
    if not callable(value) or name in RETURNED:
        return name
    full = inspect.signature(value)
    kept = [each.replace(annotation=each.empty) for each in full.parameters.values() if each.name != "self"]
    return name + str(full.replace(parameters=kept, return_annotation=full.empty))


def members(name):
    """The signature and the docstring of each public member of a class."""
    owner = find(name)
    if not inspect.isclass(owner):
        return []
    own = [key for base in reversed(owner.__mro__[:-1]) for key in vars(base)]
    keys = [key for key in dict.fromkeys(own) if not key.startswith("_") or key == "__getitem__"]
    described = {key: getattr(owner, key) for key in keys if hasattr(inspect.getattr_static(owner, key), "__get__")}
    return [(signature(f"{name}.{key}", value), inspect.getdoc(value) or "") for key, value in described.items()]


def names():
    return [name for section in SECTIONS.values() for name in section.split()]


def signatures():
    """One line for each public name and member."""
    return [line for name in names() for line in (signature(name, find(name)), *(text for text, _ in members(name)))]


def reference():
    """The page docs/api.md."""
    lines = [
        "# API reference",
        "",
        "Every public name, from `import jaxepi as je`. `help(name)` and the site describe each member and argument.",
    ]
    for title, section in SECTIONS.items():
        lines += ["", f"## {title}", ""]
        for name in section.split():
            lines.append(f"- `{signature(name, find(name))}`: {inspect.getdoc(find(name)).splitlines()[0]}")
            own = [re.sub(r"\.__getitem__\((.*)\)", r"[\1]", text.removeprefix(name)) for text, _ in members(name)]
            if values := [text for text in own if "(" not in text]:
                lines.append("  - `" + "`, `".join(values) + "`")
            lines += [f"  - `{text}`" for text in own if "(" in text]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    print(reference(), end="")
