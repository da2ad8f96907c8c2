"""Run the sweep in an experiment file. The same command resumes it."""

import argparse

import jax
import xarray as xr
from tqdm import tqdm

import cocojax as cj
from cocojax.cli import cluster
from cocojax.cli.options import add_kernel
from cocojax.comparator.choice import NAMES
from cocojax.runtime.paths import user_path
from cocojax.sweeps.execution.devices import named_devices

_MOST_ROWS = 40


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("experiment", type=user_path, metavar="EXPERIMENT.toml")
    add(
        "--out", type=user_path, metavar="DIR", help="keeps finished work, and at the end result.nc"
    )
    add("--extend", action="store_true", help="add the missing runs to a smaller study in DIR")
    add("--dry-run", action="store_true", help="print the runs, memory and disk, and play nothing")
    add("--device", metavar="NAME", help="cpu, gpu or gpu:1 (default: every GPU, or the CPU)")
    add_kernel(parser, default=None)
    add("--comparator", choices=NAMES, help="what regret is against (default: the file's)")
    cluster.add_arguments(parser)


def execute(arguments: argparse.Namespace) -> None:
    if arguments.out is None and not arguments.dry_run:
        raise cj.InputError("Give --out DIR for the results, or --dry-run.")
    with cluster.joined(arguments) as distributed:
        experiment, devices = cj.Experiment(arguments.experiment), arguments.device
        experiment.kernel = arguments.kernel or experiment.kernel
        experiment.comparator = arguments.comparator or experiment.comparator
        if distributed:
            devices = named_devices(devices, everywhere=True) if devices else jax.devices()
        if arguments.dry_run:
            runs, *sizes = experiment.estimate(devices, lazy="auto")
            memory, disk = (tqdm.format_sizeof(size, "B") for size in sizes)
            report = f"runs:   {runs:,}\nmemory: about {memory}\ndisk:   about {disk}"
        else:
            results = experiment.run(
                arguments.out, devices=devices, extend=arguments.extend, lazy="auto"
            )
            overview = _overview(results) if jax.process_index() == 0 else ""
            report = f"{overview}\n\nResults: {arguments.out / 'result.nc'}"
    if jax.process_index() == 0:
        print(*dict.fromkeys(experiment.files_read), report, sep="\n")


def _overview(results: xr.Dataset) -> str:
    grid = " × ".join(f"{size} {dim}" for dim, size in results.cost.sizes.items())
    heading = f"{grid}, in {results.attrs['precision']} on {results.attrs['device']}."
    if results.cost.size > _MOST_ROWS * results.sizes["seed"]:
        return f"{heading} 'cocojax export' and 'cocojax plot' summarise them."
    return f"{heading}\n\n{cj.summary(results)!r}"
