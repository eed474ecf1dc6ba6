"""Claims about iterations, the contraction boundary and what moves it."""

from collections.abc import Iterator

import numpy as np

from ..experiments.measures import Data, Record
from ..experiments.oscillators import MLP, WHOLE
from ..published import PAPER
from ..records import by, column, median, percent, plain, share, span, where
from .rules import MARGIN, Claim, at_most, holds, labelled, rising, within

_UNTIED = 1.5  # the most that a count may grow while the trajectory grows at least fourfold
_CLEAR = 0.1  # distance from ρ = 1 at which Picard's fate no longer hangs on its budget


def depth(data: Data) -> Iterator[Claim]:
    paper = PAPER["depth"]
    for series, what in (("refined", "the number of steps"), ("lengthened", "the horizon")):
        sizes = by(where(data[series], solver="Newton"), "steps")
        counts = [median(each, "iterations") for each in sizes.values()]
        yield holds(
            f"Newton's iterations, with the exact operator, are not tied to {what}.",
            "not measured",
            f"{plain(counts[0])} at {min(sizes)} steps, {plain(counts[-1])} at {max(sizes)}",
            max(counts) <= _UNTIED * counts[0] and column(data[series], "converged").all(),
            f"all converge, and the median grows at most {_UNTIED}-fold",
        )
    learned = where(data["learned"], surrogate=MLP)
    sweeps = column(learned, "sweeps")
    yield at_most(
        f"The sequential depth of {MLP} is this low, with GMRES products counted.",
        paper["iterations"][1],
        median(learned, "sweeps"),
        plain,
    )
    yield holds(
        "That depth is far below the number of steps.",
        f"{span(paper['iterations'])} against {paper['steps']}",
        f"{span(sweeps)} against {paper['steps']}",
        column(learned, "converged").all() and sweeps.max() < paper["steps"] / 10,
        "every solve takes fewer sweeps than a tenth of its steps",
    )


def contraction(data: Data) -> Iterator[Claim]:
    paper, lines = PAPER["contraction"], by(data["boundaries"], "mu").values()
    rho, predicted, observed = (
        np.array([boundary(line, key) for line in lines])
        for key in ("rho", "predicted", "observed")
    )
    seen = np.isfinite(observed)
    strongest = column(data["cells"], "coupling").max()
    yield holds(
        "The isolated operator's ρ predicts the coupling at which Picard stops converging.",
        span(column(paper["rows"], "predicted")),
        f"predicted {span(predicted)}, observed {span(observed[seen])}"
        + f" or beyond {strongest:g}" * (not seen.all()),
        within(predicted[seen], observed[seen], MARGIN)
        and np.all(predicted[~seen] * MARGIN > strongest),
        f"for each μ the two medians are within a factor of {MARGIN}",
    )
    decided = [each for each in data["cells"] if abs(each["rho"] - 1) > _CLEAR]
    for key, start in (("picard_nearby", "near the fixed point"), ("picard", "the default guess")):
        outcomes = [{"agrees": each[key] == (each["rho"] < 1)} for each in decided]
        yield holds(
            f"From {start}, Picard converges exactly where the coupled Jacobian has ρ < 1.",
            "stated",
            f"{share(outcomes, 'agrees')} systems",
            outcomes and column(outcomes, "agrees").all(),
            f"it does wherever ρ is further than {_CLEAR} from 1",
        )
    yield holds(
        "The learned operator's ρ falls as μ grows.",
        ", ".join(map(plain, column(paper["rows"], "rho"))),
        ", ".join(map(plain, rho)),
        rising(-rho),
        "the median falls from each μ to the next",
    )
    for surrogate, table in ((MLP, "boundaries"), (WHOLE, "isolated")):
        yield holds(
            f"The isolated operator has ρ < 1, for {labelled(surrogate)}.",
            span(column(paper["rows"], "rho")),
            span(column(data[table], "rho")),
            column(data[table], "rho").max() < 1,
            "it does on every system",
        )
    yield holds(
        "The exact operator has about this ρ.",
        plain(paper["exact_rho"]),
        f"{span(column(data['truncated'], 'rho'))} in the paper's basis; "
        f"{plain(data['exact'][0]['rho'])} on samples",
        within(median(data["truncated"], "rho"), paper["exact_rho"], MARGIN),
        f"in 256 Chebyshev coefficients, the median is within a factor of {MARGIN} of the paper's",
    )


def boundary(line: list[Record], key: str) -> float:
    """The median over seeds. A boundary that no coupling reached counts as infinite."""
    return float(np.median(np.nan_to_num(column(line, key), nan=np.inf)))


def regularisation(data: Data) -> Iterator[Claim]:
    steps = max(each["steps"] for each in data["surrogates"])
    arms = by(where(data["surrogates"], steps=steps), "penalty")
    solves = by(where(data["solves"], steps=steps), "penalty")

    def change(penalty: str, key: str) -> float:
        return median(arms[penalty], key) / median(arms["none"], key)

    def composed(penalty: str) -> str:
        found = solves[penalty]
        return f"{percent(median(found, 'error'))} error, {share(found)} solved"

    def worse(penalty: str) -> bool:
        solved = [column(solves[each], "converged").sum() for each in (penalty, "none")]
        errors = [median(solves[each], "error") for each in (penalty, "none")]
        return solved[0] < solved[1] or errors[0] > errors[1]

    probed = change("probe", "frobenius") ** 2
    yield holds(
        "A random-probe penalty lowers the mean square gain, and leaves ρ no lower.",
        f"gain {PAPER['regularisation']['probed_factor']}×, ρ slightly larger",
        f"gain {probed:.2f}×, ρ {change('probe', 'rho'):.2f}×",
        probed < 1 / MARGIN and change("probe", "rho") >= 1,
        f"the median gain falls below {1 / MARGIN} of the unpenalised one, and ρ does not fall",
    )
    yield holds(
        "That penalty makes the coupled solve worse.",
        "stated",
        f"{composed('probe')}; without it {composed('none')}",
        worse("probe"),
        "fewer solves converge, or their median error is larger",
    )
    yield holds(
        "A penalty by power iteration would lower ρ.",
        "suggested",
        f"ρ {change('power', 'rho'):.2f}×; {composed('power')}",
        change("power", "rho") < 1 / MARGIN,
        f"the median ρ falls below {1 / MARGIN} of the unpenalised one",
    )
    short, *_, long = by(where(data["surrogates"], penalty="none"), "steps").values()
    fit, rho = ([median(arm, key) for arm in (short, long)] for key in ("held_out", "rho"))
    yield holds(
        "A better fit comes with a larger ρ.",
        "in three surrogates",
        f"error {' → '.join(map(percent, fit))}, ρ {' → '.join(map(plain, rho))}",
        fit[1] < fit[0] and rho[1] > rho[0],
        "longer training lowers the median held-out error and raises the median ρ",
    )
