"""A fixed set of runs through the public interface, for comparing two revisions bit for bit."""

import dataclasses
import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import cocojax as cj
from cocojax import adversaries, policies
from cocojax.functions import Affine, Custom, SquaredDistance

_ROUNDS = 300
_RECORD = cj.Record(rounds=range(20, _ROUNDS + 1, 20), actions=True, mean_action=True)


def digests() -> dict[str, str]:
    """One for each case, of every array that it returns."""
    jax.config.update("jax_num_cpu_devices", 2)
    cj.configure()
    found = {}
    for x64, cases in ((False, (_runs, _sweeps, _learners, _searches)), (True, (_learners,))):
        with jax.enable_x64(x64):
            for name, result in (case for group in cases for case in group()):
                arrays = [np.asarray(x) for x in jax.tree.leaves(result)]
                if name.startswith("sweep"):  # Earlier Datasets were float32. Widening is exact.
                    arrays = [x.astype(float) if x.dtype.kind == "f" else x for x in arrays]
                content = b"".join(x.tobytes() for x in arrays)
                found[name + ", float64" * x64] = hashlib.sha256(content).hexdigest()
    return found


def _custom() -> adversaries.Replay:
    centres = np.random.default_rng(0).uniform(0.5, 1, (_ROUNDS, 2))
    costs = Custom(lambda x, centre: ((x - centre) ** 2).sum() / 2, centres)
    square, constraints = cj.domains.Box([0, 0], [1, 1]), Affine(centres / 2, -0.3)
    return adversaries.Replay(square, costs, constraints, 1.5, 1.0, (0, 1), 1.0)


def _runs() -> Iterator[tuple[str, Any]]:
    smooth = adversaries.PlantedSmooth(constraints=2)
    pairs = [(policy, smooth) for policy in cj.rivals(smooth, _ROUNDS, points=100).values()]
    pairs += [
        (policies.LyapunovHedge(0.9, budget=5), adversaries.PaperExperts()),
        (policies.AdaptiveHedge(), adversaries.PunishFavourite()),
        (policies.SurvivorHedge(), adversaries.ReactiveExperts()),
        (policies.LyapunovHedge(), adversaries.ConstraintSatisfaction()),
        (policies.SmoothOGD(budget=1), adversaries.CutOff()),
        (policies.Yi2021(), adversaries.YuNeelyLinear()),
        (policies.SinhaVaze2024(), adversaries.JobScheduling()),
        (policies.Clasp(), adversaries.OnlineRegression()),
        (policies.Yi2023(), adversaries.SinhaVazeLowerBound()),
        (policies.CoverHedge(points=100, split=True), _custom()),
    ]
    for index, (policy, adversary) in enumerate(pairs):
        name = f"simulate {index}: {type(policy).__name__}, {type(adversary).__name__}"
        outcome = cj.simulate(policy, adversary, _ROUNDS, jax.random.key(1), record=_RECORD)
        yield name, vars(outcome)  # A dict's leaves are ordered by name.


def _sweeps() -> Iterator[tuple[str, Any]]:
    costs, violations = np.random.default_rng(0).random((2, 3, _ROUNDS, 5))
    violations[..., 0] = 0
    grids = {
        "tables": (policies.LyapunovHedge(), list(map(adversaries.Table, costs, violations))),
        "adaptive": (policies.LyapunovHedge(), adversaries.PunishFavourite()),
        "smooth": ([policies.SmoothOGD(), policies.Recoo()], adversaries.PlantedSmooth()),
        "cover": (policies.CoverHedge(points=400), _custom()),
        "split": (policies.CoverHedge(points=400, split=True), adversaries.PlantedNonSmooth()),
    }
    for name, players in grids.items():
        ds = cj.sweep(*players, _ROUNDS, 3, np.linspace(0.5, 1, 32), record=_RECORD, progress=False)
        arrays = {name: variable.values for name, variable in ds.variables.items()}
        yield f"sweep: {name}", (arrays, ds.attrs["experiment"])
    ds = cj.sweep_horizons(*grids["adaptive"], [50, 100], axes={"c": [1, 10]}, progress=False)
    yield "sweep_horizons", (ds.ccv.values, ds.regret.values, ds.attrs["experiment"])


def _learners() -> Iterator[tuple[str, Any]]:
    rows = np.random.default_rng(0).random((50, 2, 2))
    problem = dataclasses.replace(adversaries.PlantedSmooth().problem(50), cost_range=(0.0, 1.0))
    convex = [(SquaredDistance(centre, 0.1), Affine(normal / 2)) for centre, normal in rows]
    for policy, posed, rounds in (
        (policies.LyapunovHedge(c=1), adversaries.expert_problem(2, 50), rows),
        (policies.CoverHedge(points=100), problem, convex),
        (policies.SmoothOGD(), problem, convex),
    ):
        learner = cj.Learner(policy, posed)
        for cost, constraint in rounds:
            learner.update(cost, constraint)
        yield f"Learner: {type(policy).__name__}", (learner.act(), learner.cost, learner.ccv)


def _searches() -> Iterator[tuple[str, Any]]:
    players = policies.LyapunovHedge(), adversaries.PiecewiseExperts(4, segments=4)
    options: Any = {"horizon": 50, "steps": 5, "restarts": 2, "progress": False}
    yield "attack", cj.attack(*players, **options).history.values
    yield "tune", cj.tune(*players, 50, **options).history.values
    yield "choose_beta", cj.choose_beta(players[0], adversaries.PaperExperts(), 2000)
    convex = policies.SmoothOGD(), adversaries.PlantedSmooth()
    yield "gradient", jax.grad(lambda players: cj.simulate(*players, 50).regret)(convex)
