"""Optimisations of the finished graph, for every target."""

import collections
from collections.abc import Sequence

from cocojax.compiler.graph.nodes import Loop, Node, is_inline, topological_order, without_barrier

# A pass over fewer than 256 entries costs no more than carrying its result does.
_WORTH_A_CARRY = 256


def rewrite(results: Sequence[Node]) -> None:
    """Apply this module's rewrites in place. None looks through an optimization barrier."""
    nodes = topological_order(results)
    for node in nodes:
        if node.op == "loop":
            _carry_reductions(node, [each for each in nodes if each.region is node.detail.body])
    _contract(topological_order(results))


def drop_barriers(results: Sequence[Node]) -> None:
    """Remove the optimization barriers, once no rewrite is left that could change rounding."""
    for node in topological_order(results):
        node.args = tuple(map(without_barrier, node.args))


def _carry_reductions(node: Node, body: Sequence[Node]) -> None:
    """Reduce a carry one iteration early, in the pass that writes it, and carry the result too.

    Hedge then finds its least loss while it updates the losses, which saves a pass.
    """
    for each in body:
        loop: Loop = node.detail
        if each.op != "reduce" or each.args[0].node.size < _WORTH_A_CARRY:
            continue
        access, space = each.args[0], each.space
        if access.node.op == "bitcast" and is_inline(each, access):
            access = access.node.args[0]
        updates = dict(loop.updates)
        if access.node not in updates or not access.is_aligned(space):
            continue
        first = next(x for x in loop.inits if x.home and x.home.node is access.node)
        carry = Node("carry", (), each.shape, each.dtype, loop.body)
        initial, new = (_stored_reduction(each, store) for store in (first, updates[access.node]))
        initial.home = carry.whole
        node.detail = loop._replace(
            inits=(*loop.inits, initial), updates=(*loop.updates, (carry, new))
        )
        each.op, each.args, each.detail = "copy", (carry.whole,), None


def _stored_reduction(model: Node, store: Node) -> Node:
    """A store of the reduction `model`, applied to the value that `store` writes."""
    operand, region = store.args[0], store.region
    if operand.node.dtype != model.dtype:
        operand = Node("bitcast", (operand,), model.space, model.dtype, region).whole
    reduction = Node("reduce", (operand,), model.shape, model.dtype, region, model.detail)
    return Node("store", (reduction.whole,), model.shape, model.dtype, region)


def _contract(nodes: Sequence[Node]) -> None:
    """Fuse each product whose only reader is a sum into that sum, as a multiply-add.

    This is not left to LLVM, which could round a node differently in two passes that compute it.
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
