"""The annotations say something, and a type checker holds a user's policy to them."""

import ast
import re
from pathlib import Path

import pytest
from mypy import api

import cocojax as cj
from tests.project.test_docs import blocks_of

ROOT = Path(__file__).parents[2]

FAULTS = """
class WrongState(FixedPenalty):
    def update(self, state: State, f: Function, g: Function) -> jax.Array:  # type: ignore[override]
        return state.x

class NoConstraint(FixedPenalty):
    def update(self, state: State, f: Function) -> State:  # type: ignore[override]
        return state

cj.simulate(WrongState(), cj.adversaries.PaperExperts())  # error
cj.simulate(NoConstraint(), cj.adversaries.PaperExperts())  # error
cj.simulate(cj.adversaries.PaperExperts(), FixedPenalty())  # error
cj.Learner(FixedPenalty(), cj.adversaries.expert_problem(2, 5)).state.y  # error
other: cj.Policy[jax.Array] = FixedPenalty()  # error
budgeted: cj.protocols.HasBudget = FixedPenalty()  # error
ball: Domain = cj.domains.Ball([0, 0], 1)
"""


def test_any_is_in_under_a_tenth_of_the_signatures():
    trees = [ast.parse(path.read_text("utf-8")) for path in (ROOT / "cocojax").rglob("*.py")]
    functions = [n for tree in trees for n in ast.walk(tree) if isinstance(n, ast.FunctionDef)]
    signatures = [f"{ast.unparse(n.args)} {ast.unparse(n.returns)}" for n in functions]
    assert sum(bool(re.search(r"\bAny\b", text)) for text in signatures) < len(signatures) / 10


@pytest.mark.slow
def test_mypy_accepts_every_built_in_player_and_finds_a_users_faults(tmp_path, monkeypatch):
    lines = [blocks_of(ROOT / "docs/extending.md")[0], FAULTS]
    lines += [
        f"cj.simulate(cj.policies.{n}(), cj.adversaries.CutOff())" for n in cj.policies.__all__
    ]
    for name in filter(lambda name: name[0].isupper(), cj.adversaries.__all__):
        lines.append(f"def on_{name}(a: cj.adversaries.{name}) -> cj.Adversary: return a")
    (program := tmp_path / "mine.py").write_text(text := "\n".join(lines), "utf-8")
    monkeypatch.chdir(ROOT)  # For its cache.
    report = api.run([str(program)])[0]
    found = {int(line) for line in re.findall(r"mine.py:(\d+): error", report)}
    expected = {i for i, line in enumerate(text.splitlines(), 1) if line.endswith("# error")}
    assert found == expected, report
