"""Changes to the graph that save work, made once it is whole."""

import collections
from collections.abc import Sequence

from cocojax.compiler.graph.nodes import Loop, Node, is_inline, needed, without_barrier

# A pass over fewer entries costs no more than carrying its result does.
_WORTH_A_CARRY = 256


def rewrite(results: Sequence[Node]) -> None:
    nodes = needed(results)
    for node in nodes:
        if node.op == "loop":
            _carry_reductions(node, [each for each in nodes if each.region is node.detail.body])
    _contract(needed(results))


def drop_barriers(results: Sequence[Node]) -> None:
    """Remove the optimization barriers, once no rewrite is left that could change rounding."""
    for node in needed(results):
        node.args = tuple(map(without_barrier, node.args))


def _carry_reductions(node: Node, body: Sequence[Node]) -> None:
    """Reduce a carry in the pass that writes it, a turn ahead, and carry the result too.

    So Hedge finds its least loss while it updates the losses, and saves a pass.
    """
    for each in body:
        loop: Loop = node.detail
        if each.op != "reduce" or each.args[0].node.size < _WORTH_A_CARRY:
            continue
        access, space = each.args[0], each.space
        if access.node.op == "bitcast" and is_inline(each, access):
            access = access.node.args[0]
        nexts = dict(loop.nexts)
        if access.node not in nexts or not access.is_aligned(space):
            continue
        first = next(x for x in loop.firsts if x.home and x.home.node is access.node)
        carry = Node("carry", (), each.shape, each.dtype, loop.body)
        initial, new = (_stored_reduction(each, store) for store in (first, nexts[access.node]))
        initial.home = carry.whole
        node.detail = loop._replace(
            firsts=(*loop.firsts, initial), nexts=(*loop.nexts, (carry, new))
        )
        each.op, each.args, each.detail = "copy", (carry.whole,), None


def _stored_reduction(model: Node, store: Node) -> Node:
    """The same reduction, of what that store stores."""
    operand, region = store.args[0], store.region
    if operand.node.dtype != model.dtype:
        operand = Node("bitcast", (operand,), model.space, model.dtype, region).whole
    reduction = Node("reduce", (operand,), model.shape, model.dtype, region, model.detail)
    return Node("store", (reduction.whole,), model.shape, model.dtype, region)


def _contract(nodes: Sequence[Node]) -> None:
    """Fuse each product that only a sum reads into that sum.

    LLVM must not choose: a node that two passes compute could then have two values.
    """
    readers = collections.Counter(access.node for node in nodes for access in node.args)
    for node in nodes:
        op = node.detail.op if node.op == "reduce" else node.op
        if op not in ("add", "sub") or node.dtype.kind != "f":
            continue
        for side, access in enumerate(node.args):
            product = access.node
            if product.op == "mul" and readers[product] == 1 and is_inline(node, access):
                node.args = *product.args, *node.args[:side], *node.args[side + 1 :]
                if node.op != "reduce":  # Whether the product, or the other term, is subtracted.
                    node.op, node.detail = (
                        "fma",
                        (op == "sub" and side == 1, op == "sub" and not side),
                    )
                break
