"""Play policies on your own tables of costs and constraints."""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import cocojax as cj
from cocojax.cli.options import add_precision, chosen_policies, precision
from cocojax.cli.text import columns, number, plain
from cocojax.io.tables import read_tables


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    table: dict[str, Any] = {"type": Path, "required": True, "metavar": "FILE"}
    add("--costs", **table, help="CSV or .npy: a row for each round, a column for each expert")
    add("--constraints", **table, help="of the same shape; an entry's violation is max(0, entry)")
    add(
        "--policy",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="any that 'cocojax list' shows (default: lyapunov-hedge)",
    )
    add(
        "--beta",
        nargs="+",
        action="extend",
        type=float,
        metavar="B",
        help="in [0, 1]; larger trades regret for less violation (default: each policy's)",
    )
    add("--budget", type=float, metavar="B", help="total violation allowed to the comparator")
    add("--horizon", type=int, metavar="T", help="play only the first T rounds")
    add("--rescale", action="store_true", help="map values into [0, 1]; report in your units")
    add_precision(parser)
    add("--json", action="store_true", help="print only a JSON list, with one object a run")


def execute(arguments: argparse.Namespace) -> None:
    policies = chosen_policies(
        arguments.policy or ["lyapunov-hedge"], arguments.beta, arguments.budget
    )
    costs, constraints = read_tables(arguments.costs, arguments.constraints)
    table = cj.adversaries.Table(costs.values, constraints.values)
    with precision(arguments):
        results = cj.sweep(
            policies, table, arguments.horizon, beta=arguments.beta, rescale=arguments.rescale
        )
    runs = list(_runs(results, policies, swept=arguments.beta is not None))
    if arguments.json:
        print(json.dumps(runs, indent=2, allow_nan=False))
        return
    names = costs.names or constraints.names
    print(
        f"Played {results.horizon.item()} rounds on {results.sizes['expert']} experts"
        f"{', named by the header,' if names else ''} in {results.cost.dtype}.\n"
    )
    print(_summary(runs, decimals=6 if results.cost.dtype == np.float64 else 4), end="\n\n")
    for run in {run["budget"]: run for run in runs}.values():
        print(_comparator(run, names))


def _runs(results: xr.Dataset, policies: dict[str, Any], swept: bool) -> Iterator[dict[str, Any]]:
    """One record a run. A policy without a β is one run, however many were given."""
    for name, policy in policies.items():
        has_beta = hasattr(policy, "beta")
        betas = (
            results.beta.values.tolist() if swept and has_beta else [getattr(policy, "beta", None)]
        )
        for index, beta in enumerate(betas):
            cell = results.sel(policy=name).isel(adversary=0, seed=0, beta=index)
            run: dict[str, Any] = {
                "policy": name,
                "beta": beta,
                "seed": 0,
                "budget": getattr(policy, "budget", 0.0),
            }
            run |= {str(field): plain(values.values.tolist()) for field, values in cell.items()}
            yield run | {"status": cj.Status(run["status"]).name.lower()}


def _summary(runs: list[dict[str, Any]], decimals: int) -> str:
    rows = [
        [
            run["policy"],
            number(run["beta"], "g"),
            *(_score(run[name], decimals) for name in ("cost", "regret", "ccv")),
            *(number(run[name], ".6g") for name in ("regret_bound", "ccv_bound")),
            run["status"],
        ]
        for run in runs
    ]
    header = ["policy", "beta", "cost", "regret", "CCV", "regret bound", "CCV bound", "status"]
    return columns(header, rows)


def _score(value: float | None, decimals: int) -> str:
    tiny = value and abs(value) < 0.01
    return number(value, f".{decimals - 1}e" if tiny else f".{decimals}f")


def _comparator(run: dict[str, Any], names: list[str] | None) -> str:
    start = f"With a budget of {run['budget']:g}"
    if not run["feasible"] or run["best_cost"] is None:
        return f"{start}, no expert is feasible."
    parts = [
        (f"{weight:.4g} of " if weight < 1 else "")
        + (f"{names[expert]} (expert {expert})" if names else f"expert {expert}")
        for expert, weight in enumerate(run["best_action"])
        if weight > 0
    ]
    return (
        f"{start}, the best feasible action is {' and '.join(parts)}, "
        f"at a cost of {run['best_cost']:.7g}. Experts count from 0."
    )
