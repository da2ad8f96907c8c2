"""Options that several commands take."""

import argparse
import contextlib
import dataclasses
import math
from typing import Any

import jax
import xarray as xr

from cocojax.backends import KERNELS
from cocojax.core.errors import InputError, suggest
from cocojax.experiments.names import POLICIES, known_name
from cocojax.runtime.paths import user_path
from cocojax.storage.result_files import load

# For a flag that takes several values, and may be repeated.
SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend"}


def add_precision(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--x64", action="store_true", help="compute in float64")


def precision(arguments: argparse.Namespace) -> contextlib.AbstractContextManager[object]:
    """A context for the precision that `--x64`, or else JAX's own setting, asks for."""
    return jax.enable_x64(arguments.x64 or jax.config.read("jax_enable_x64"))


def add_kernel(parser: argparse.ArgumentParser, default: str | None = "auto") -> None:
    meaning = f"what compiles the rounds (default: {default or 'as in the file, or auto'})"
    parser.add_argument("--kernel", choices=KERNELS, default=default, help=meaning)


def add_format(parser: argparse.ArgumentParser) -> None:
    formats = ["png", "pdf", "svg"]
    parser.add_argument("--format", choices=formats, default="png", help="of the figures")


def add_selection(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "result", type=user_path, metavar="RESULT", help="a result file, or its folder"
    )
    meaning = "keep only these, as in beta=0.9; repeat a dimension to keep several"
    parser.add_argument("--select", **SEVERAL, default=[], metavar="DIM=LABEL", help=meaning)


def selected_results(arguments: argparse.Namespace) -> xr.Dataset:
    results = load(arguments.result, lazy="auto")
    chosen: dict[str, dict[int, None]] = {}
    for choice in arguments.select:
        dim, _, label = choice.partition("=")
        if dim not in results.indexes:
            raise InputError(
                f"There is no dimension {dim!r}. {suggest(dim, map(str, results.indexes))}"
            )
        labels = results[dim].values.tolist()
        places = [i for i, known in enumerate(labels) if _is_label(label, known)]
        if not places:
            raise InputError(
                f"There is no {dim} {label!r}. {suggest(label, map(str, labels[:50]))}"
            )
        chosen.setdefault(dim, {}).update(dict.fromkeys(places))
    return results.isel({dim: list(places) for dim, places in chosen.items()})


def _is_label(typed: str, known: Any) -> bool:
    try:
        return typed == known if isinstance(known, str) else math.isclose(float(typed), known)
    except ValueError:
        return False


def add_policy_parameters(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--theta", type=float, metavar="X", help="of a tempered policy, in (0, 1) (default: 0.9)")
    add("--budget", type=float, metavar="B", help="total violation allowed to the comparator")


def chosen_policies(
    typed: list[str], beta: float | None, arguments: argparse.Namespace, any_budget: bool = False
) -> dict[str, Any]:
    """The policies by name, with the β, θ and budget where they have those.

    With `any_budget`, the caller has a use for a budget that none of them takes.
    """
    names = [known_name(name, POLICIES, "policy") for name in typed]
    policies = {name: POLICIES[name]() for name in names}
    given = {"beta": beta, "theta": arguments.theta, "budget": arguments.budget}
    for field, value in given.items():
        if value is None:
            continue
        example = "tempered-hedge" if field == "theta" else "lyapunov-hedge"
        takers = [name for name, policy in policies.items() if field in vars(policy)]
        if not (takers or (any_budget and field == "budget")):
            raise InputError(
                f"--{field} does not apply to {' or '.join(policies)}. "
                f"Leave it out, or use the policy {example}."
            )
        policies |= {n: dataclasses.replace(policies[n], **{field: value}) for n in takers}
    return policies
