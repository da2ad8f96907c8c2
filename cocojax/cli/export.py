"""Write a result file as CSV with a row for each run, or as a table of means."""

import argparse

import cocojax as cj
from cocojax.cli.options import add_selection, selected_results
from cocojax.runtime.paths import user_path
from cocojax.storage.atomic import write_atomically

_FORMS = {".csv": cj.Report.to_csv, ".md": cj.Report.to_markdown, ".tex": cj.Report.to_latex}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_selection(parser)
    add = parser.add_argument
    add(
        "--out",
        type=user_path,
        required=True,
        metavar="FILE",
        help=".csv; .md or .tex for the means",
    )
    add("--summary", action="store_true", help="write the means over seeds in a .csv file too")


def execute(arguments: argparse.Namespace) -> None:
    if (suffix := arguments.out.suffix.lower()) not in _FORMS:
        raise cj.InputError(f"--out must end in {', '.join(_FORMS)}, but is {arguments.out}.")
    results = selected_results(arguments)
    if suffix == ".csv" and not arguments.summary:
        cj.save(results, arguments.out)
    else:
        text = _FORMS[suffix](cj.summary(results))
        write_atomically(arguments.out, text.encode(), "Give --out another path.")
    print(arguments.out)
