"""Peak memory: `python -m benchmarks.memory`. Each case is a new process."""

import cocojax as cj
from benchmarks.processes import in_new_process, peak_megabytes, seconds_of


def _generated(adversary: str, horizon: int) -> None:
    player = getattr(cj.adversaries, adversary)()
    cj.sweep(cj.policies.LyapunovHedge(), player, horizon, 2, [0.6, 0.75, 0.9], progress=False)


def _cover(dimension: int, horizon: int, points: int | None = None) -> None:
    adversary = cj.adversaries.PlantedNonSmooth(cj.domains.Box(0, [1] * dimension))
    out = cj.simulate(cj.policies.CoverHedge(points=points), adversary, horizon)
    if not out.ccv <= out.ccv_bound:
        raise SystemExit("The run failed, so its memory means nothing.")


_CASES = {
    "PaperExperts, T = 10⁵": (_generated, "PaperExperts", 10**5),
    "PaperExperts, T = 10⁶": (_generated, "PaperExperts", 10**6),
    "PunishFavourite, T = 10⁵": (_generated, "PunishFavourite", 10**5),
    "PunishFavourite, T = 10⁶": (_generated, "PunishFavourite", 10**6),
    "cover, d = 1, T = 10⁴, δ = 1/T": (_cover, 1, 10**4),
    "cover, d = 2, T = 2000, δ = 1/T": (_cover, 2, 2000),
    "cover of 10⁸ points, T = 5": (_cover, 2, 5, 10**8),
}


def _measure(case: str) -> tuple[float, float]:
    cj.configure()
    run, *arguments = _CASES[case]
    seconds = seconds_of(lambda: run(*arguments))
    return peak_megabytes(), seconds


def main() -> None:
    print("| case | peak MB | seconds |\n|---|--:|--:|")
    for case in _CASES:
        megabytes, seconds = in_new_process(_measure, case)
        print(f"| {case} | {megabytes:.0f} | {seconds:.1f} |", flush=True)


if __name__ == "__main__":
    main()
