"""A `Learner` and a paused run that between them hold every part of a tally.

`python -m tests.tallies FOLDER`, with a release first on the path, writes their fixtures.
"""

import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import cocojax as cj
from cocojax.functions import Affine, Logistic
from cocojax.sweeps.execution import block
from cocojax.sweeps.store.journal import Journal

ROWS = np.random.default_rng(0).random((768, 2, 2))
RECORD = cj.Record(rounds=[100, 700], mean_action=True)


def learner():
    return cj.Learner(cj.policies.TemperedHedge(), cj.adversaries.expert_problem(2, None))


def played(learner, rounds):
    for costs, violations in ROWS[learner.rounds : rounds]:
        learner.update(costs, violations * [0, 1])
    return learner


def replay():
    costs = Logistic(ROWS[:, 0], np.ones(768), np.full(768, 0.5))
    return cj.adversaries.Replay(cj.domains.Box([0, 0], 1), costs, Affine(ROWS[0], -0.5))


def sweep(name, out=None):
    """In three segments, of 256 rounds each."""
    players = cj.policies.TemperedHedge(), cj.adversaries.PunishFavourite(experts=3)
    if name == "convex":
        policies = [cj.policies.Yi2021(), cj.policies.TemperedOGD()]
        players = [*policies, cj.policies.SurvivorHedge(points=9)], replay()
    with mock.patch.object(block, "_SEGMENT_UPDATES", 2**16):
        return cj.sweep(*players, 768, record=RECORD, out=out, progress=False)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    with jax.enable_x64(True):
        played(learner(), 6).save(folder / "learner.npz")
        for name in ("experts", "convex"):
            with mock.patch.object(Journal, "finish"):  # So that the paused runs are left.
                sweep(name, folder / name)
            for unwanted in ("result.nc", ".lock"):
                (folder / name / unwanted).unlink(missing_ok=True)
