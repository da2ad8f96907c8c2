import argparse
import json
from pathlib import Path

import benchmarks.device
from benchmarks.device import experiment, figure, text
from benchmarks.processes import in_new_process
from benchmarks.workloads import WORKLOADS
from cocojax import InputError

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=benchmarks.device.__doc__)
    add = parser.add_argument
    add("--device", help="such as gpu, gpu:1 or cpu (default: JAX's choice)")
    add("--out", type=Path, default="results", help="for device.md, .png and .json")
    add("--rounds", type=int, help="play no more than so many")
    add("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS), help="only these")
    add("--most-runs", type=int, default=4**10, help="in the batches of growing size")
    arguments = parser.parse_args()
    try:
        report = in_new_process(experiment.machine, arguments.device)
    except InputError as error:
        parser.error(str(error))
    arguments.out.mkdir(parents=True, exist_ok=True)
    device, report["workloads"] = arguments.device or report["platform"], []
    for name in arguments.workloads:
        workload = WORKLOADS[name]
        workload = workload._replace(horizon=min(workload.horizon, arguments.rounds or 2**31))
        for contender in (experiment.PLAIN, *workload.kernels(report["platform"])):
            row = {"workload": name, "contender": contender, "rounds": workload.horizon}
            report["workloads"].append(row | experiment.checked(workload, contender, device))
            print(text.line(report["workloads"][-1]), flush=True)
    devices = {report["platform"]: device} | {"cpu": "cpu"}
    report["batches"] = {
        platform: in_new_process(experiment.batches, each, arguments.most_runs)
        for platform, each in devices.items()
    }
    report["numpy_seconds_a_run"] = in_new_process(experiment.numpy_seconds)
    report["break_even_runs"] = experiment.break_even(report)
    (arguments.out / "device.json").write_text(json.dumps(report, indent=1), "utf-8")
    (arguments.out / "device.md").write_text(text.markdown(report), "utf-8")
    figure.draw(report).savefig(arguments.out / "device.png", dpi=110)
    print(f"The report is device.md, in the folder {arguments.out.name}.")
    if any("fault" in row for row in report["workloads"]):
        raise SystemExit("Some rows failed, or differ from the CPU.")
