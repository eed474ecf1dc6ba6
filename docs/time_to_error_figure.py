"""Time against error on two pairs of FMUs, from the stored results of `nox -s peers`."""

import json
from pathlib import Path

import matplotlib.pyplot as plt

_ERRORS = 1e-2, 1e-3, 1e-4, 1e-5, 1e-6
_METHODS = {
    "cubic": 'twt, "cubic" on the best grid',
    "tolerance": "twt, with tolerance=",
    "loop": "second-order loop",
    "libcosim": "libcosim",
}


def draw(results: Path, path: Path) -> None:
    run = json.loads(results.read_bytes())
    figure, panels = plt.subplots(1, 2, figsize=(8, 3.2), sharey=True, layout="constrained")
    for axes, name in zip(panels, ("two_masses", "quarter_car"), strict=True):
        rows = {error: run[f"boxes time_to_error[{name}_in_c-{error}]"] for error in _ERRORS}
        for method, label in _METHODS.items():
            seconds = {
                e: row[key] for e, row in rows.items() if (key := f"{method} seconds") in row
            }
            axes.loglog(list(seconds), list(seconds.values()), "o-", label=label)
        axes.set(title=name.replace("_", " "), xlabel="relative error", xlim=(2e-2, 5e-7))
    panels[0].set_ylabel("seconds")
    panels[0].legend(frameon=False, fontsize=8)
    figure.savefig(path, dpi=110)
    plt.close(figure)
