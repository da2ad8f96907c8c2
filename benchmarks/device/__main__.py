import argparse
import json
from pathlib import Path

import benchmarks.device
from benchmarks.device import experiment, figure
from benchmarks.processes import in_new_process
from benchmarks.workloads import WORKLOADS
from cocojax import InputError

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=benchmarks.device.__doc__)
    parser.add_argument("--device", help="such as gpu, gpu:1 or cpu (default: JAX's choice)")
    parser.add_argument("--out", type=Path, default="results", help="for device.json and .png")
    arguments = parser.parse_args()
    try:
        report = in_new_process(experiment.machine, arguments.device)
    except InputError as error:
        parser.error(str(error))
    arguments.out.mkdir(parents=True, exist_ok=True)
    device, report["workloads"] = arguments.device or report["platform"], {}
    for name in WORKLOADS:
        report["workloads"][name] = in_new_process(experiment.workload, name, device)
        print(name, report["workloads"][name], flush=True)
    devices = {report["platform"]: device} | {"cpu": "cpu"}
    report["batches"] = {k: in_new_process(experiment.batches, d) for k, d in devices.items()}
    report["numpy_seconds_a_run"] = in_new_process(experiment.numpy_seconds)
    report["break_even_runs"] = experiment.break_even(report)
    print(report["break_even_runs"])
    (arguments.out / "device.json").write_text(json.dumps(report, indent=1), "utf-8")
    figure.draw(report).savefig(arguments.out / "device.png", dpi=110)
