"""Eight tanks that drain through holes of different sizes, and share a varying supply."""

from typing import Any

import numpy as np

import twt


def _tank(ts: np.ndarray, level: float, us: np.ndarray, params: Any) -> tuple[np.ndarray, float]:
    """Heun's method."""
    levels = [level]
    for step, before, after in zip(np.diff(ts), us[:, 0], us[1:, 0], strict=False):
        rate = before - params["hole"] * max(level, 0) ** 0.5
        level += step * (rate + after - params["hole"] * max(level + step * rate, 0) ** 0.5) / 2
        levels.append(level)
    return np.array(levels)[:, None], level


def tanks() -> twt.System:
    def coupling(t: Any, levels: Any) -> Any:
        return 1 + 0.5 * np.sin(2 * t) + 2 * (levels.mean(0) - levels)

    box = twt.BlackBox(_tank, "linear", inputs=["inflow"], outputs=["level"], y0=[1.0])
    params = {"hole": np.linspace(1.2, 0.8, 8)}
    return twt.System(box, np.linspace(0.5, 1.5, 8).tolist(), params, coupling)
