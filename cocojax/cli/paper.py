"""Run the paper's experiment, print a summary and draw its two figures."""

import argparse

import numpy as np
import xarray as xr

import cocojax as cj
from cocojax.cli.options import add_format, add_kernel
from cocojax.cli.output import make_writable, save_figure
from cocojax.cli.text import columns
from cocojax.comparison.statistics import mean_and_margin
from cocojax.core.validation import checked_count
from cocojax.runtime.paths import user_path

_BETAS = [0.6, 0.7, 0.75, 0.8, 0.9]
_COMPARED_BETA = 0.75
_HEDGES = {
    "Algorithm 1, c = 10": cj.policies.LyapunovHedge(),
    "Algorithm 1, c = 1": cj.policies.LyapunovHedge(c=1.0),
}
_BASELINE = "Sinha-Vaze 2024"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=user_path, default="results", metavar="DIR", help="(default: results)")
    add("--seeds", type=int, default=64, metavar="N", help="how many to average over (default: 64)")
    add_format(parser)
    add_kernel(parser)


def execute(arguments: argparse.Namespace) -> None:
    from cocojax import plots  # Slow to import.

    seeds = checked_count("--seeds", arguments.seeds, least=2)
    make_writable(arguments.out)
    adversary = cj.adversaries.PaperExperts()
    results = cj.sweep(
        {**_HEDGES, _BASELINE: cj.policies.SinhaVaze2024()},
        adversary,
        seeds=seeds,
        beta=_BETAS,
        record=cj.Record(rounds=np.linspace(50, adversary.horizon, 100), mean_action=True),
        kernel=arguments.kernel,
    )
    print(
        f"The paper's experiment: {adversary.experts} experts, {adversary.horizon} rounds, "
        f"{seeds} seeds (mean +/- 95% interval).\n"
    )
    print(_summary(results.squeeze("adversary")))
    print(
        f"\nExpert {adversary.BEST} is the best feasible one. Regret is negative because the "
        f"infeasible expert {adversary.CHEAP} is cheaper.\nThe paper states c = 10; "
        "it takes a lower c to settle on the best feasible expert quickly."
    )
    figures = {
        "comparison": plots.comparison(results.sel(beta=[_COMPARED_BETA])),
        "beta_sweep": plots.beta_sweep(results.sel(policy=list(_HEDGES))),
    }
    paths = [
        save_figure(figure, arguments.out / f"{name}.{arguments.format}")
        for name, figure in figures.items()
    ]
    print(f"\nFigures: {', '.join(map(str, paths))}")


def _summary(results: xr.Dataset) -> str:
    best = cj.adversaries.PaperExperts.BEST

    def row(policy: str, beta: float | None) -> list[str]:
        cell = results.sel(policy=policy, beta=beta or _COMPARED_BETA)
        scores = (mean_and_margin(cell[name]) for name in ("regret", "ccv"))
        return [
            policy,
            f"{beta:g}" if beta else "-",
            *(f"{mean.item():.1f} +/- {margin.item():.1f}" for mean, margin in scores),
            f"{cell.mean_action.sel(expert=best).mean().item():.2f}",
        ]

    rows = [row(policy, beta) for policy in _HEDGES for beta in _BETAS] + [row(_BASELINE, None)]
    return columns(["policy", "beta", "regret", "CCV", f"weight on expert {best}"], rows)
