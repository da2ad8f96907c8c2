"""Estimates from a graph: whether XLA would be faster, and whether runs belong in lanes."""

import math
import sys
from collections.abc import Iterator

from cocojax.compiler.graph.nodes import LEAVES, Node, Shape, topological_order
from cocojax.compiler.graph.program import Program

# The entries of a vector. An operation on fewer takes as long as one on so many.
_VECTOR = 16
# A kernel plays hundreds of rounds. What it does before them is seldom in the cache, though, and so
# may take no more instructions than 32 rounds do.
_ROUNDS_OF_SETUP = 32
# From 8192 entries, XLA's product of a matrix with the vectors of many runs is the faster.
_LARGE_MATRIX = 2**13
# Large arrays of many runs overflow the cache, which is worth it to save 2 in 3 instructions.
_GAIN_FROM_LANES = 3


def why_xla_is_faster(program: Program, many_runs: bool) -> str | None:
    """What XLA does faster in the program of one run, if it has any such thing."""
    if program.root.slow:
        return program.root.slow[0]
    setup = _instructions(program, rounds=0)
    if setup > _ROUNDS_OF_SETUP * (_instructions(program, rounds=1) - setup):
        return "work on a large array that each chunk would repeat"
    if many_runs and any(map(_multiplies_a_fixed_matrix, topological_order(program.results))):
        return "a product of a large matrix with many runs"
    return None


def leaves_vectors_empty(program: Program) -> bool:
    """Whether one run works mostly on a few entries at a time, as a long inner loop does."""
    entries = sum(times * math.prod(space) for space, times in _operations(program, rounds=1))
    return _instructions(program, rounds=1) > _GAIN_FROM_LANES * entries / _VECTOR


def _multiplies_a_fixed_matrix(node: Node) -> bool:
    if node.op != "reduce" or len(node.args) < 2 or math.prod(node.space) < _LARGE_MATRIX:
        return False
    is_fixed = (all(x.strides) and x.node.region is not node.region for x in node.args)
    return len(node.space) > 1 and any(is_fixed)


def _instructions(program: Program, rounds: int) -> int:
    return sum(
        times * math.prod(space[:-1]) * -(-math.prod(space[-1:]) // _VECTOR)
        for space, times in _operations(program, rounds)
    )


def _operations(program: Program, rounds: int) -> Iterator[tuple[Shape, int]]:
    """Each operation's iteration space, and how often it runs. A while loop counts once."""
    times = {program.root: 1}
    for node in reversed(topological_order(program.results)):
        if node.op == "loop":
            length = node.detail.length
            if length and length.node.op == "constant":
                count = int.from_bytes(length.node.detail, sys.byteorder)
            else:
                count = rounds if length else 1
            times[node.detail.body] = times[node.region] * count
        elif node.op not in LEAVES | {"filled"} and not _may_stay_in_place(node):
            yield node.space, times[node.region]


def _may_stay_in_place(node: Node) -> bool:
    """Whether a node copies a whole array within a loop, which `reuse.py` can usually spare."""
    is_whole = node.home is None or node.home.is_aligned(node.shape)
    return node.op == "store" and node.region.depth > 0 and is_whole
