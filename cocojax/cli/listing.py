"""List the built-in policies and adversaries, with their parameters."""

import argparse
import dataclasses
import inspect
import textwrap
from collections.abc import Iterator
from typing import Any

from cocojax.comparison.rows import METRICS
from cocojax.experiments.names import ADVERSARIES, POLICIES
from cocojax.protocols.guarantees import Guarantee

_KINDS = {"policies": POLICIES, "adversaries": ADVERSARIES}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("kind", nargs="?", choices=_KINDS, help="list only these")


def execute(arguments: argparse.Namespace) -> None:
    for kind in [arguments.kind] if arguments.kind else _KINDS:
        print(f"{kind.capitalize()}\n")
        for name, player in _KINDS[kind].items():
            print(f"  {name} (cocojax.{kind}.{player.__name__})")
            for line in _description(player):
                print(textwrap.fill(line, 100, initial_indent=" " * 6, subsequent_indent=" " * 8))
            print()


def _description(player: Any) -> Iterator[str]:
    yield (inspect.getdoc(player) or "").partition("\n")[0]
    fields = sorted(dataclasses.fields(player), key=lambda field: bool(field.kw_only))
    yield f"parameters: {', '.join(map(_parameter, fields)) or 'none'}"
    if player in POLICIES.values():
        yield from claim(player().guarantee)


def _parameter(field: dataclasses.Field[Any]) -> str:
    if field.default_factory is not dataclasses.MISSING:
        return f"{field.name}={type(field.default_factory()).__name__}()"
    return field.name if field.default is dataclasses.MISSING else f"{field.name}={field.default!r}"


def claim(guarantee: Guarantee) -> Iterator[str]:
    rates = {"regret": guarantee.regret, METRICS[guarantee.metric]: guarantee.violation}
    yield f"claims: {', '.join(f'{name} {rate.text}' for name, rate in rates.items() if rate)}"
    if guarantee.assumptions:
        yield f"assumes: {', '.join(guarantee.assumptions)}"
    yield f"source: {guarantee.reference} ({guarantee.provenance})"
