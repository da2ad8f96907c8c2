import argparse
import json
import os
import time
from pathlib import Path

import benchmarks.device
from benchmarks.device import experiment, figure, text
from benchmarks.processes import in_new_process, results_until
from benchmarks.workloads import GPU_WORKLOADS, WORKLOADS
from cocojax import InputError

_EVERY_WORKLOAD = WORKLOADS | GPU_WORKLOADS
# The most telling come first, in case the time runs out.
_ON_A_GPU = ["million", "grid", "cover-1e6", "cover-1e8", "cover-1e9", "gradient", "solver"]
_ON_A_GPU += ["one-beta", "smooth"]
_GPU_MINUTES = 7.5


def main() -> None:
    parser = argparse.ArgumentParser(description=benchmarks.device.__doc__)
    add = parser.add_argument
    add("--device", help="such as gpu, gpu:1 or cpu (default: JAX's choice)")
    add("--out", type=Path, default="results", help="for device.md, .png and .json")
    add("--rounds", type=int, help="play no more than so many")
    add("--workloads", nargs="+", choices=_EVERY_WORKLOAD, help="only these")
    add("--most-runs", type=int, default=2**20, help="in the batches of growing size")
    add("--minutes", type=float, help=f"stop after so long (default on a GPU: {_GPU_MINUTES})")
    arguments, start = parser.parse_args(), time.monotonic()
    os.environ.setdefault(
        "XLA_PYTHON_CLIENT_PREALLOCATE", "false"
    )  # CUDA's own runtime needs some.
    try:
        report = in_new_process(experiment.machine, arguments.device)
    except InputError as error:
        parser.error(str(error))
    on_cpu, device = report["platform"] == "cpu", arguments.device or report["platform"]
    minutes = arguments.minutes or (None if on_cpu else _GPU_MINUTES)
    deadline = minutes and start + 60 * minutes

    report["workloads"] = []
    for name in arguments.workloads or (WORKLOADS if on_cpu else _ON_A_GPU):
        workload = _EVERY_WORKLOAD[name]
        workload = workload._replace(horizon=min(workload.horizon, arguments.rounds or 2**31))
        about = {"workload": name, "rounds": workload.horizon, "contender": "the rest"}
        try:
            for row in results_until(deadline, experiment.rows, workload, device):
                report["workloads"].append(about | row)
                print(text.line(report["workloads"][-1]), flush=True)
        except TimeoutError:
            report["workloads"].append(about | {"skipped": "out of time"})
        except ChildProcessError as error:
            report["workloads"].append(about | {"fault": str(error)})

    devices = {report["platform"]: device} | {"cpu": "cpu"}
    report["batches"], report["numpy_seconds_a_run"] = {platform: [] for platform in devices}, None
    try:
        for platform, each in devices.items():
            for row in results_until(deadline, experiment.batches, each, arguments.most_runs):
                report["batches"][platform].append(row)
        (report["numpy_seconds_a_run"],) = results_until(deadline, experiment.numpy_seconds)
    except (TimeoutError, ChildProcessError) as error:
        print(f"The batches of growing size are incomplete. {error}")
    report["break_even_runs"] = experiment.break_even(report)

    arguments.out.mkdir(parents=True, exist_ok=True)
    (arguments.out / "device.json").write_text(json.dumps(report, indent=1), "utf-8")
    (arguments.out / "device.md").write_text(text.markdown(report), "utf-8")
    figure.draw(report).savefig(arguments.out / "device.png", dpi=110)
    print(f"The report is device.md, in the folder {arguments.out.name}.")
    if any("fault" in row for row in report["workloads"]):
        raise SystemExit("Some rows failed, or differ from the fused kernel.")


if __name__ == "__main__":
    main()
