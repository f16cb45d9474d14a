"""Reproduce the tables and figures of the paper's section 5, with its own numbers alongside.

python -m benchmarks.paper [--size quick|full] [--figures FOLDER]
"""

import argparse
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import pyomo_dp as dp
from models import dubins, epidemic, linear_convex


class Size(NamedTuple):
    """The last of each list is the reference. The problem as printed stops at `printed_up_to`."""

    grids: list[int]
    samples: list[int]
    cubes: list[int]
    actions: int
    seeds: int = 2
    printed_up_to: int = 161


SIZES = {
    "full": Size([21, 41, 81, 161, 321], [20, 40, 80, 160, 320], [21, 41, 81, 161], 1000, 12),
    "quick": Size([21, 41, 81], [20, 40, 80], [21, 41, 81], 1000, 2),
}
ERRORS = ["mean error", "largest error"]
COLUMNS = ["seconds", *ERRORS]
# The factor on the cost of control: as the paper's text gives it, and as fits its table best.
PRINTED_PRICE, BEST_PRICE = 1.0, 0.0
PAPER_GRIDS = {
    21: (18.22, 0.0339, 0.0527),
    41: (139.93, 0.0090, 0.0157),
    81: (1877.25, 0.0020, 0.0036),
    161: (43736.92, 0.0004, 0.0009),
}
PAPER_SAMPLES = {
    20: (35.81, 0.0529, 0.1808),
    40: (72.53, 0.0359, 0.1146),
    80: (227.79, 0.0179, 0.0410),
    160: (857.14, 0.0110, 0.0241),
}
PAPER_CUBES = {
    21: (135.31, 0.0082, 0.0122),
    41: (975.54, 0.0027, 0.0038),
    81: (7574.77, 0.0008, 0.0009),
}


class Errors(NamedTuple):
    mean: float
    largest: float


def errors(solution: dp.Solution, reference: dp.Solution, stage: int = 0) -> Errors:
    """Over the solution's nodes in the first domain."""

    def by_node(own: dp.Solution) -> pd.Series:
        frame = own.to_frame(stage, actions=False).round({"x[0]": 9, "x[1]": 9})
        return frame.set_index(["x[0]", "x[1]"]).value

    ours, truth = by_node(solution), by_node(reference)
    ours = ours[np.abs(ours.index.to_frame()).max(axis=1) <= 1]
    distance = (ours - truth[ours.index]).abs()
    return Errors(distance.mean(), distance.max())


def table(rows: Mapping[int, Sequence[float]]) -> pd.DataFrame:
    return pd.DataFrame.from_dict(rows, "index", columns=COLUMNS)


def beside(ours: pd.DataFrame, papers: Mapping[int, Sequence[float]], label: str) -> str:
    both = pd.concat({"ours": ours, "paper": table(papers).reindex(ours.index)}, axis=1)
    return str(both.rename_axis(label).round(4).to_string())


def against_last(solutions: dict[int, dp.Solution]) -> pd.DataFrame:
    *keys, last = solutions
    return table(
        {k: (solutions[k]._solved.seconds, *errors(solutions[k], solutions[last])) for k in keys}
    )


def grid_study(grids: list[int], actions: int, price: float) -> pd.DataFrame:
    """Print the errors by grid, and those by horizon, which are also returned."""
    by_grid = {
        points: dp.solve(**linear_convex.build(points, actions, price=price)) for points in grids
    }
    print(f"\nGrid size, with control at a price of {price:g}, against {grids[-1]}^2")
    print(beside(against_last(by_grid), PAPER_GRIDS, "points"))

    coarse, fine, horizon = by_grid[grids[0]], by_grid[grids[-1]], linear_convex.HORIZON
    growth = {k: errors(coarse, fine, horizon - k) for k in range(1, horizon + 1)}
    frame = pd.DataFrame.from_dict(growth, "index", columns=ERRORS).rename_axis("stages to go")
    print(f"\nError against horizon, at {grids[0]}^2\n{frame.round(4)}", flush=True)
    return frame


def sample_study(size: Size) -> None:
    """Each seed draws its own B and its own noise, of which the smaller samples are the first."""
    tables = []
    for seed in range(size.seeds):
        by_sample = {
            n: dp.solve(**linear_convex.build(21, size.actions, n, seed=seed)) for n in size.samples
        }
        tables.append(against_last(by_sample))
    mean = pd.concat(tables).groupby(level=0).mean()
    print(f"\nSample size, against {size.samples[-1]}, in the mean of {size.seeds} seeds")
    print(beside(mean, PAPER_SAMPLES, "samples"))
    if len(mean) > 1:
        for name, own in (("ours", mean), ("paper", table(PAPER_SAMPLES))):
            slope, _ = np.polyfit(np.log(own.index), np.log(own["mean error"]), deg=1)
            print(f"Fitted order of the mean error, {name}: {-slope:.2f}")


def linear_convex_study(size: Size) -> Figure:
    coarser = [points for points in size.grids if points <= size.printed_up_to]
    grid_study(coarser, size.actions, PRINTED_PRICE)
    growth = grid_study(size.grids, size.actions, BEST_PRICE)
    sample_study(size)
    return horizon_figure(growth)


def horizon_figure(growth: pd.DataFrame) -> Figure:
    figure = Figure((5, 3.2), layout="constrained")
    title = "Linear-convex, free control, at $21^2$"
    growth.plot(ax=figure.subplots(), marker="o", xticks=growth.index, title=title)
    return figure


def epidemic_study() -> Figure:
    policy = dp.solve(**epidemic.build(), method="convex").evaluate_policy()
    best = dp.solve(**epidemic.build(), actions={"treatment": 1001}).to_frame(actions=False).value
    policy = policy.assign(best=best, error=100 * (policy.policy_value / best - 1))
    error = policy.error[policy.infected > 0]
    print(
        "\nEpidemic: the convex method's policy is worse than the optimum by "
        f"{error.max():.2f}% at "
        f"most, {error.mean():.2f}% in the mean and "
        f"{math.sqrt((error**2).mean()):.2f}% in root mean "
        "square (paper: under 11%, 0.45%, 1.44%)"
    )
    figure = Figure((10, 3), layout="constrained")
    titles = {
        "policy_value": "Cost of the convex policy",
        "best": "Optimal cost",
        "error": "Relative error, %",
    }
    for axes, (column, title) in zip(
        figure.subplots(1, 3, sharey=True), titles.items(), strict=True
    ):
        table = policy[policy.infected > 0].pivot(index="infected", columns="stage", values=column)
        figure.colorbar(axes.pcolormesh(table.columns, table.index, table))
        axes.set(title=title, xlabel="stage", xticks=range(0, 20, 5))
    figure.supylabel("share infected", fontsize="medium")
    return figure


def dubins_study(size: Size) -> Figure:
    arguments = dubins.build(5)
    del arguments["grid"]
    study = dp.convergence(
        grids={n: dubins.build(5, n, n)["grid"] for n in size.cubes}, **arguments
    )
    rows = {
        row.grid: (row.seconds, row.mean_error, row.max_error) for row in study[:-1].itertuples()
    }
    print(f"\nDubins car, K = 5, against {size.cubes[-1]}^3")
    print(beside(table(rows), PAPER_CUBES, "points"))

    solution, figure = dp.solve(**dubins.build()), Figure((6, 3.6), layout="constrained")
    axes = figure.subplots()
    for k, name in enumerate(("0", r"\pi/2", r"\pi", r"3\pi/2")):
        run = solution.simulate({"x": 0, "y": -0.5, "heading": k * math.pi / 2})
        x, y, heading = (
            np.append(run[state][0], run[f"next_{state}"]) for state in solution.states
        )
        axes.plot(x, y, color=f"C{k}", label=rf"$\theta_0 = {name}$")
        axes.quiver(x, y, np.cos(heading), np.sin(heading), color=f"C{k}", width=0.004, scale=28)
    axes.axhline(0, color="grey", linewidth=0.5)
    axes.set(
        aspect="equal",
        xlabel="x",
        ylabel="y",
        title=r"The Dubins car reverses to $y = 0$, $\theta = \pi$",
    )
    axes.legend()
    return figure


def reproduce(size: Size, folder: Path | None) -> None:
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
    figures = {
        "epidemic": epidemic_study(),
        "dubins": dubins_study(size),
        "horizon": linear_convex_study(size),
    }
    if folder:
        for name, figure in figures.items():
            figure.savefig(folder / f"paper-{name}.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "--size", choices=SIZES, default="quick", help="quick has coarser references"
    )
    parser.add_argument("--figures", type=Path, help="the folder to write the three figures to")
    given = parser.parse_args()
    reproduce(SIZES[given.size], given.figures)


if __name__ == "__main__":
    main()
