"""Lets an array that is about to be changed keep its memory, as XLA's buffer assignment does.

An indexed update starts from a copy of its operand, and a loop from a copy of each carry. The copy
is needless if all the other readers of the original can go first.
"""

from collections.abc import Collection, Mapping, Sequence

from cocojax.compiler.graph.nodes import NOT_ELEMENTWISE, Node, operands_of

# Up to 32 entries a run, an array is cheaper to write whole than to change in place.
FEW_ENTRIES = 32


def reuse_memory(
    members: Sequence[Node], in_memory: Mapping[Node, set[Node]], changing: Collection[Node]
) -> None:
    """Give copies the memory of their originals, and make each wait for the original's readers.

    Args:
        members: The nodes of one region.
        in_memory: For each node, the nodes that must be in memory before it is computed.
        changing: The carries of the region that get a new value in each iteration.
    """
    read = {operand for node in members for operand in in_memory[node]}
    for copy in members:
        if not (copy.home and copy in read and _may_reuse(copy, changing)):
            continue
        original = copy.args[0].node
        readers = {node for node in members if original in in_memory[node]} - {copy}
        # A reader must be stored to go first, and one that ends the iteration cannot go first.
        if not any(
            (x.op not in NOT_ELEMENTWISE and x.size >= copy.size)
            or (x.op == "store" and x not in read)
            for x in readers
        ) and not _wait_for(readers, copy, in_memory):
            copy.home.node.home = original.whole
            in_memory[copy].update(readers)


def _may_reuse(copy: Node, changing: Collection[Node]) -> bool:
    """Whether a node copies the whole of an array, which its own region writes afresh."""
    region = copy.region
    if copy.op != "store" or region.on_gpu or not copy.home or copy.home.node.home:
        return False
    if copy.home.node.op == "carry" and copy.size <= FEW_ENTRIES * region.lanes:
        return False
    (source,) = copy.args
    is_whole = source.is_aligned(copy.shape) and copy.home.is_aligned(copy.shape)
    is_filled_here = source.node.op == "filled" and all(
        node.region is region for node in (source.node, *operands_of(source.node))
    )
    return is_whole and (is_filled_here or source.node in changing)


def _wait_for(nodes: set[Node], awaited: Node, in_memory: Mapping[Node, set[Node]]) -> bool:
    """Whether any of the nodes depends on `awaited`, which is in their region."""
    seen: set[Node] = set()
    while nodes and awaited not in nodes:
        seen |= nodes
        operands = {x for node in nodes for x in (*operands_of(node), *in_memory[node])}
        nodes = {x for x in operands - seen if x.region is awaited.region}
    return bool(nodes)
