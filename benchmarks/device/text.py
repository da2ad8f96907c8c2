"""The report as Markdown, to be pasted into docs/benchmarks.md."""

from benchmarks.device.experiment import ALONE, BATCH_HORIZON, CUDA, FUSED, PLAIN, XLA

_RATIOS = {
    "the public call, against plain JAX": (FUSED, PLAIN),
    "against XLA": (FUSED, XLA),
    "the kernel alone, against CUDA": (ALONE, CUDA),
}


def markdown(report: dict) -> str:
    versions = ", ".join(f"{name} {version}" for name, version in report["versions"].items())
    lines = [
        f"`python -m benchmarks.device` on {report['device']}, with {report['cpu']}; {versions}.",
        "A time is the median of up to three calls, in float32. The difference is from the fused",
        "kernel's scores, and is of their means where a contender makes its own draws.",
        "",
        "| workload | played by | T | 10⁹ updates a second | seconds | compile s | difference |",
        "|---|---|--:|--:|--:|--:|--:|",
        *map(line, report["workloads"]),
        "",
        f"| times as fast | {' | '.join(_RATIOS)} |",
        "|---|--:|--:|--:|",
    ]
    seconds = {(x["workload"], x["contender"]): x.get("seconds") for x in report["workloads"]}
    for name in dict.fromkeys(name for name, _ in seconds):
        pairs = ([seconds.get((name, each)) for each in pair] for pair in _RATIOS.values())
        ratios = (f"{theirs / ours:.3g}" if ours and theirs else "" for ours, theirs in pairs)
        lines.append(f"| {name} | {' | '.join(ratios)} |")
    lines.append("")
    for rival, runs in report["break_even_runs"].items():
        if runs:
            lines.append(f"- At T = {BATCH_HORIZON}, from {runs} runs it beats {rival}.")
    return "\n".join(lines) + "\n"


def line(row: dict) -> str:
    cells = [row["workload"], row["contender"], str(row["rounds"])]
    if "seconds" in row:
        cells += [f"{row['updates_a_second'] / 1e9:.3g}", f"{row['seconds']:.3g}"]
        cells += [f"{row['compile_seconds']:.1f}"]
        cells += [f"{row['difference']:.0e}" if "difference" in row else ""]
    else:
        cells += ["", "", "", row.get("fault") or row["skipped"]]
    return f"| {' | '.join(cells)} |"
