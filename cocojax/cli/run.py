"""Play policies on your own tables of costs and constraints."""

import argparse
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import cocojax as cj
from cocojax.cli.options import (
    SEVERAL,
    add_kernel,
    add_policy_parameters,
    add_precision,
    chosen_policies,
    precision,
)
from cocojax.cli.text import columns, number, plain
from cocojax.comparator.choice import AVERAGE, DYNAMIC, FIXED, GIVEN, NAMES, NONE, Choice
from cocojax.comparison.rows import regret_title
from cocojax.engine.players import ResolvedPolicy
from cocojax.runtime.paths import user_path
from cocojax.sweeps.store.claims import BUDGET
from cocojax.tables.matching import matched
from cocojax.tables.options import OPTION_NAMES

_READING_FLAGS = {
    "drop": ("COLUMN", "leave these out"),
    "columns": ("COLUMN", "keep only these"),
    "labels": ("COLUMN", "columns of numbers that label the rows, or none"),
    "header": ("yes|no", "whether the first row holds names"),
    "skip": ("LINES", "skip this many lines at the top"),
    "footer": ("ROWS", "leave out this many final rows; 0 plays every row"),
    "delimiter": ("CHARACTER", "or tab, or space"),
    "decimal": ("MARK", "a point or a comma"),
    "encoding": ("NAME", "such as cp1250"),
    "sheet": ("NAME", "of a workbook; or an array of a .npz or .mat file"),
}
_HEADER_WORDS = {"yes": True, "no": False, "auto": None}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    table: dict[str, Any] = {"type": user_path, "required": True, "metavar": "FILE"}
    add("--costs", **table, help="text, .xlsx, .npy, .npz or .mat: rounds down, experts across")
    each = "a file for each: of the same shape, or one row if it never changes"
    add("--constraints", **table, **SEVERAL, help=each)
    add("--signed", action="store_true", help="keep negative entries, which otherwise count as 0")
    against = "fixed (the default), average, dynamic or none; or a file of one action, or of T"
    add("--comparator", default=FIXED, metavar="NAME", help=f"what regret is against: {against}")
    names = "any that 'cocojax list' shows (default: lyapunov-hedge)"
    add("--policy", **SEVERAL, metavar="NAME", help=names)
    trade = "in [0, 1]; larger trades regret for less violation (default: each policy's)"
    add("--beta", **SEVERAL, type=float, metavar="B", help=trade)
    add_policy_parameters(parser)
    add("--horizon", type=int, metavar="T", help="play only the first T rounds")
    add("--rescale", action="store_true", help="map values into [0, 1]; report in your units")
    add_precision(parser)
    add_kernel(parser)
    add("--json", action="store_true", help="print only a JSON list, with one object a run")
    _add_reading_arguments(parser)


def _add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "reading the files",
        "Needed only where a message asks. Columns go by name, or by number from 1. The flags from "
        "--header on take one value for both files, or one for each, which may be auto.",
    ).add_argument
    add("--match", choices=["name", "position"], default="name", help="how to pair the two")
    for name, (metavar, meaning) in _READING_FLAGS.items():
        add(f"--{name}", **SEVERAL, metavar=metavar, help=meaning)


def _reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    options = {name: given for name in OPTION_NAMES if (given := getattr(arguments, name))}
    if "header" in options:
        if stray := set(options["header"]) - _HEADER_WORDS.keys():
            raise cj.InputError(f"--header must be yes, no or auto, but is {stray.pop()!r}.")
        options["header"] = [_HEADER_WORDS[word] for word in options["header"]]
    for name in options.keys() & {"skip", "footer"}:
        options[name] = [int(word) if word.isdecimal() else word for word in options[name]]
    return options | ({"labels": []} if arguments.labels == ["none"] else {})


def execute(arguments: argparse.Namespace) -> None:
    typed = arguments.policy or ["lyapunov-hedge"]
    beta = arguments.beta and arguments.beta[0]
    policies = chosen_policies(typed, beta, arguments, any_budget=True)
    files = arguments.costs, arguments.constraints
    costs: Any
    costs, frames = cj.read_tables(*files, match=arguments.match, **_reading_options(arguments))
    table = cj.adversaries.Table(
        costs, frames if len(frames) > 1 else frames[0], signed=arguments.signed
    )
    comparator, read = _chosen_comparator(arguments, costs)
    # Beside a policy that takes the budget, one that does not keeps its own comparator.
    taken = any("budget" in vars(policy) for policy in policies.values())
    budget = None if taken and arguments.comparator == FIXED else arguments.budget
    options: Any = {"rescale": arguments.rescale, "comparator": comparator, "budget": budget}
    options["kernel"] = arguments.kernel
    with precision(arguments):
        results = cj.sweep(policies, table, arguments.horizon, beta=arguments.beta, **options)
    runs = list(_runs(results, policies, swept=arguments.beta is not None))
    descriptions = [frame.attrs["description"] for frame in (costs, *frames, *read)]
    names = table.expert_names
    if arguments.json:
        # A plain file's description is a single sentence, and is not worth the noise.
        sys.stderr.writelines(f"{line}\n" for line in descriptions if ". " in line)
        if names:
            for run in runs:
                best = run["best_expert"]
                run["best_expert_name"] = names[best] if best >= 0 else None
        print(json.dumps(runs, indent=2, allow_nan=False))
        return
    print(*descriptions, sep="\n")
    print(
        f"Played {results.horizon.item()} rounds on {results.sizes['expert']} experts "
        f"in {results.cost.dtype}.\n"
    )
    print(_summary(runs, decimals=6 if results.cost.dtype == np.float64 else 4), end="\n\n")
    if arguments.signed or len(frames) > 1:
        for run in runs:
            sums = ", ".join(_score(total, 4) for total in run["signed_violations"])
            at = "" if run["beta"] is None else f" at beta {run['beta']:g}"
            print(f"{run['policy']}{at}: the signed sums are {sums}.")
    for run in {run["budget"]: run for run in runs if run["comparator"] != NONE}.values():
        print(_comparator(run, names))
    for policy, reason in dict.fromkeys((run["policy"], run["withheld"]) for run in runs):
        if message := cj.Withheld[reason.upper()].message:
            print(f"{policy}: {message}")


def _chosen_comparator(
    arguments: argparse.Namespace, costs: pd.DataFrame
) -> tuple[Choice, list[pd.DataFrame]]:
    """It, and the table that was read for it."""
    typed = arguments.comparator
    if not (Path(typed).suffix or user_path(typed).is_file()) or typed in NAMES:
        return typed, []
    frame, sources = cj.read_table(typed), [str(arguments.costs), typed]
    rows = matched(costs, frame, sources, arguments.match == "name")[1].to_numpy()
    return rows[0] if len(frame) == 1 else rows[: arguments.horizon], [frame]


def _runs(results: xr.Dataset, policies: dict[str, Any], swept: bool) -> Iterator[dict[str, Any]]:
    """One record a run. A policy without a β is one run, however many were given."""
    for name, policy in zip(policies, map(ResolvedPolicy.of, policies.values()), strict=True):
        betas = results.beta.values.tolist() if swept and policy.beta is not None else [policy.beta]
        for index, beta in enumerate(betas):
            cell = results.sel(policy=name).isel(adversary=0, seed=0, beta=index)
            run: dict[str, Any] = {"policy": name, "beta": beta, "seed": 0}
            run["budget"] = float(cell.coords.get(BUDGET, 0))
            run["comparator"] = results.attrs["comparator"]
            run |= {str(field): plain(values.values.tolist()) for field, values in cell.items()}
            codes = {"status": cj.Status, "withheld": cj.Withheld}
            yield run | {field: kind(run[field]).name.lower() for field, kind in codes.items()}


def _summary(runs: list[dict[str, Any]], decimals: int) -> str:
    budgets = sorted({run["budget"] for run in runs})  # Each has a comparator of its own.
    rows = [
        [
            run["policy"],
            number(run["beta"], "g"),
            _score(run["cost"], decimals),
            *(_score(run["regret"], decimals) * (run["budget"] == budget) for budget in budgets),
            _score(run["ccv"], decimals),
            *(number(run[name], ".6g") for name in ("regret_bound", "ccv_bound")),
            run["status"],
        ]
        for run in runs
    ]
    regrets = map(regret_title, budgets) if len(budgets) > 1 else ["regret"]
    header = ["policy", "beta", "cost", *regrets, "CCV", "regret bound", "CCV bound", "status"]
    return columns(header, rows)


def _score(value: float | None, decimals: int) -> str:
    tiny = value and abs(value) < 0.01
    return number(value, f".{decimals - 1}e" if tiny else f".{decimals}f")


def _comparator(run: dict[str, Any], names: tuple[str, ...] | None) -> str:
    start, kind = f"With a budget of {run['budget']:g}", run["comparator"]
    if run["best_cost"] is None:
        absent = "some round has no feasible action" if kind == DYNAMIC else "no expert is feasible"
        return f"{start}, {absent}."
    if kind in (DYNAMIC, GIVEN):
        return (
            f"The {kind} comparator has a cost of {run['best_cost']:.7g}, a CCV of "
            f"{run['comparator_violation']:.7g} and a path length of {run['path_length']:.7g}."
        )
    best = "action that is feasible on average" if kind == AVERAGE else "feasible action"
    noise = 1e-5 * bool(run["comparator_gap"])  # A search leaves a little on every expert.
    parts = [
        (f"{weight:.4g} of " if weight < 1 else "")
        + (f"{names[expert]} (expert {expert})" if names else f"expert {expert}")
        for expert, weight in enumerate(run["best_action"])
        if weight > noise
    ]
    return (
        f"{start}, the best {best} is {' and '.join(parts)}, "
        f"at a cost of {run['best_cost']:.7g}. Experts count from 0."
    )
