"""JAX's internals are used in one package, and a change in them is noticed."""

import ast
import re
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cocojax as cj
from cocojax.jax_internals import numpy_copies, settings
from cocojax.jax_internals.core import JAXPR_HOLDS_CONSTS, Jaxpr
from tests.instances import PenalisedOGD, RootCosts
from tests.processes import printed_by

PACKAGE = Path(cj.__file__).parent
INTERNAL = r"jaxlib|jax\.(_\w*[a-z]|core|experimental|extend|interpreters)\b"


def names_in(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.Attribute):
            yield ast.unparse(node)


def test_only_one_package_uses_them():
    users = {p for p in PACKAGE.rglob("*.py") if any(re.match(INTERNAL, n) for n in names_in(p))}
    assert {path.parent.name for path in users} == {"jax_internals"}


@pytest.mark.skipif(not JAXPR_HOLDS_CONSTS, reason="This jax still has a ClosedJaxpr of its own.")
@pytest.mark.slow
def test_nothing_uses_the_forms_of_closed_jaxpr_that_are_due_to_go(monkeypatch):
    callers, construct = set(), Jaxpr.__init__

    def note():
        if (file := sys._getframe(2).f_code.co_filename).startswith((str(PACKAGE), __file__)):
            callers.add(file)

    def legacy_attribute(self):
        note()
        return self

    def legacy_constructor(self, *arguments, **keywords):
        if arguments and isinstance(arguments[0], Jaxpr):
            note()
        construct(self, *arguments, **keywords)

    monkeypatch.setattr(Jaxpr, "jaxpr", property(legacy_attribute), raising=False)
    monkeypatch.setattr(Jaxpr, "__init__", legacy_constructor)
    jax.clear_caches()
    assert jax.make_jaxpr(abs)(1.0).jaxpr
    jax.grad(lambda step: cj.simulate(PenalisedOGD(step), RootCosts(), 5).regret)(0.1)
    cj.sweep([cj.policies.CoverHedge(points=9), cj.policies.Recoo()], RootCosts(), 5, seeds=2)
    assert callers == {__file__}


@pytest.mark.slow
def test_importing_replaces_none_of_jaxs_rules():
    code = """
from jax.interpreters import ad, batching
tables = batching.fancy_primitive_batchers, ad.primitive_jvps, ad.primitive_transposes
before = [dict(table) for table in tables]
import cocojax
print(all(table[key] is rule for table, old in zip(tables, before) for key, rule in old.items()))
"""
    assert printed_by(code) == ["True"]


def test_a_jax_that_no_longer_reports_its_settings_is_refused(monkeypatch):
    settings._check_settings.__wrapped__()
    monkeypatch.setattr(settings, "private", type("Config", (), {"trace_context": tuple}))
    with pytest.raises(RuntimeError, match=r"settings of a trace.*install an earlier jax"):
        settings._check_settings.__wrapped__()


def test_a_jax_whose_copies_of_arrays_cannot_be_dropped_is_refused(monkeypatch):
    numpy_copies._check_forgetting.__wrapped__()
    monkeypatch.setattr(numpy_copies, "_evict", lambda copies: False)
    with pytest.raises(RuntimeError, match="copies of NumPy arrays"):
        numpy_copies._check_forgetting.__wrapped__()


@pytest.mark.slow
def test_a_sweeps_threads_have_all_of_the_callers_settings():
    """A split cover is traced on a worker's thread."""
    policy, adversary = cj.policies.CoverHedge(points=9, split=True), RootCosts()
    usual = cj.sweep(policy, adversary, 9, comparator=False).cost.item()
    with settings.config._value_holders["jax_random_seed_offset"](7):
        swept = cj.sweep(policy, adversary, 9, comparator=False).cost.item()
        assert_allclose(swept, cj.simulate(policy, adversary, 9, comparator=False).cost, rtol=1e-5)
    assert not np.isclose(swept, usual)
