"""Options that several commands take."""

import argparse
import dataclasses
from typing import Any

import jax

from cocojax.cli.names import POLICIES, policy_name
from cocojax.errors import InputError


def add_precision(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--x64", action="store_true", help="compute in float64")


def precision(arguments: argparse.Namespace) -> Any:
    """A context for the precision that `--x64`, or else JAX's own setting, asks for."""
    return jax.enable_x64(arguments.x64 or jax.config.read("jax_enable_x64"))


def chosen_policies(
    typed: list[str], beta: list[float] | None, budget: float | None
) -> dict[str, Any]:
    """The policies by name, with the budget and the first β where they have those."""
    policies = {name: POLICIES[name]() for name in map(policy_name, typed)}
    for field, value in {"beta": beta and beta[0], "budget": budget}.items():
        if value is None:
            continue
        if not any(hasattr(policy, field) for policy in policies.values()):
            raise InputError(
                f"--{field} does not apply to {' or '.join(policies)}. "
                "Leave it out, or use the policy lyapunov-hedge."
            )
        for name, policy in policies.items():
            if hasattr(policy, field):
                policies[name] = dataclasses.replace(policy, **{field: value})
    return policies
