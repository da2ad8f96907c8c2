"""The report as a figure."""

import pandas as pd
from matplotlib.figure import Figure

from benchmarks.device.experiment import BATCH_HORIZON
from cocojax.plots.shared import COLOURS


def draw(report: dict) -> Figure:
    figure = Figure(figsize=(11, 8), layout="constrained")
    top, bottom = figure.subfigures(2, 1, height_ratios=[3, 2])
    if rows := [row for row in report["workloads"] if "seconds" in row]:
        _draw_workloads(top, pd.DataFrame(rows))
    if any(report["batches"].values()):
        _draw_batches(bottom.subplots(), report)
    versions = ", ".join(f"{name} {version}" for name, version in report["versions"].items())
    figure.suptitle(f"{report['device']}; {report['cpu']}\n{versions}", fontsize=10)
    return figure


def _draw_workloads(figure, rows: pd.DataFrame) -> None:
    panels = {
        "updates_a_second": "updates a second",
        "compile_seconds": "seconds to compile",
    }
    for axes, column in zip(figure.subplots(1, 2, sharey=True), panels, strict=True):
        table = rows.pivot_table(column, "workload", "contender", sort=False)
        table.plot.barh(ax=axes, color=COLOURS, legend=False, logx=column == "updates_a_second")
        axes.set(xlabel=panels[column], ylabel="", ylim=(len(table) - 0.5, -0.5))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)


def _draw_batches(axes, report: dict) -> None:
    for (name, rows), colour in zip(report["batches"].items(), COLOURS, strict=False):
        frame = pd.DataFrame(rows, columns=["runs", "seconds", "compile_seconds"], dtype=float)
        cold = frame.seconds + frame.compile_seconds
        axes.plot(frame.runs, frame.runs / frame.seconds, "o-", color=colour, label=name)
        axes.plot(frame.runs, frame.runs / cold, "s--", color=colour, label=f"{name}, first call")
    if seconds := report["numpy_seconds_a_run"]:
        axes.axhline(1 / seconds, color=COLOURS[2], label="NumPy")
    for (rival, runs), style in zip(report["break_even_runs"].items(), (":", "-."), strict=True):
        if runs:
            axes.axvline(runs, color="0.3", linestyle=style, label=f"beats {rival}")
    axes.set(xscale="log", yscale="log", ylabel="runs a second")
    axes.set_xlabel(f"runs in the batch (Algorithm 1, N = 20, T = {BATCH_HORIZON})")
    axes.grid(alpha=0.25)
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
