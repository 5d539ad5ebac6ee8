"""Draw the figures of docs/gallery.md: python experiments/draw_gallery.py [MODEL ...]"""

import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt

import jaxepi as je

HERE = Path(__file__).parent
# By model: the output to draw, what to call it, and what a step is.
SHOWN = {
    "behavioral_risk_compensation": ("r_num", "recovered", "day"),
    "cost_effectiveness": ("i_num", "infected", "week"),
    "hiv": ("i_num", "living with HIV", "week"),
    "rsv": ("i_num", "infectious", "day"),
    "seir_aon_vaccination": ("i_num", "infectious", "week"),
    "seir_contact_tracing": ("r_num", "recovered", "day"),
    "seir_exposed_state": ("i_num", "infectious", "step"),
    "seirs_leaky_vaccination": ("i_num", "infectious", "week"),
    "si_vital": ("i_num", "infected", "week"),
    "sir_time_varying_vaccination": ("i_num", "infectious", "step"),
    "sis_competing_strains": ("i_num_st1", "infected with the short strain", "week"),
    "sis_partner_notification": ("i_num", "infected", "week"),
    "sis_test_and_treat": ("i_num", "infected", "week"),
    "social_diffusion": ("i_num", "adopters", "step"),
    "syphilis": ("i_num", "infected", "week"),
}
STUDIES = ("measles", "two_variants")


def figures(name: str) -> dict:
    if name in STUDIES:
        return runpy.run_path(str(HERE / "examples" / f"{name}.py"))["study"]()
    build = getattr(je.models, name, None) or runpy.run_path(str(HERE / "gallery" / f"{name}.py"))["build"]
    model, (output, label, step) = build(), SHOWN[name]
    ax = je.simulate(model, replicates=200, seed=1, scenarios=model.scenarios, outputs=output).plot(output)
    ax.set(title="", xlabel=step, ylabel=label)
    return {name: ax.figure}


if __name__ == "__main__":
    for chosen in sys.argv[1:] or [*SHOWN, *STUDIES]:
        for title, figure in figures(chosen).items():
            figure.savefig(HERE.parent / "docs" / "gallery" / f"{title}.png", dpi=90)
            plt.close(figure)
