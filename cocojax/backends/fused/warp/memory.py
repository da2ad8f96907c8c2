"""Where each node's entries lie for one thread, and the expressions that read and write them.

A small array is the thread's own, and the compiler keeps it in registers if it can. A larger one is
in scratch that XLA provides: a GPU would reserve room for it in every thread that it can hold.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from cocojax.backends.fused.nodes import Access, Node, owner
from cocojax.backends.fused.warp.expressions import bits_of, from_bits, literal, type_of
from cocojax.backends.fused.warp.words import WORD, Section, words_in
from cocojax.backends.interface import Declined

_MOST_LOCAL_ENTRIES, _MOST_LOCAL_BYTES = 256, 2**13
MOST_SCRATCH_BYTES = 2**22


class Memory:
    """The kernel has the arrays `given`, `found` and `scratch`, and the integers `slot`, `slots`,
    and `at0`, `at1` and so on, which are the run's place in each batch.

    Attributes:
        declarations: The lines that must precede the reads and writes.
        written: The places of the buffers that are written.
        scratch_words: How many of the scratch each thread uses.
    """

    def __init__(self, given: Sequence[Section], found: Mapping[int, Section], rounds: int) -> None:
        """`found` is by a buffer's place. A carry is read from `given`, and written there."""
        self._given, self._found, self._rounds = given, found, rounds
        self._names: dict[Node, str] = {}
        self._scratch: dict[Node, int] = {}
        self._local_bytes = self.scratch_words = 0
        self.declarations: list[str] = []
        self.written: set[int] = set()

    def load(self, access: Access, at: Sequence[str], shift: str | None = None) -> str:
        node, entry = owner(access.node), _entry(access, at, shift)
        if node.op == "constant":
            return literal(np.frombuffer(node.detail, node.dtype).reshape(()))
        if node.op == "buffer" and node.detail == len(self._given):
            return str(self._rounds)
        if node.op == "table":
            return from_bits(f"{self._name(node)}[{entry}]", node.dtype)
        if node.op != "buffer" and (name := self._name(node)):
            return f"{name}[{entry}]"
        low, *high = self._words(node, entry, is_read=True)
        return from_bits(f"{low} | u64({high[0]}) << 32" if high else low, node.dtype)

    def store(self, value: str, access: Access, at: Sequence[str], shift: str | None = None) -> str:
        node, entry = owner(access.node), _entry(access, at, shift)
        if node.op != "buffer" and (name := self._name(node)):
            return f"{name}[{entry}] = {value};"
        bits, words = bits_of(value, node.dtype), self._words(node, entry, is_read=False)
        writes = " ".join(f"{word} = u32({bits} >> {32 * i});" for i, word in enumerate(words))
        if node.op != "buffer":
            return writes
        self.written.add(node.detail)
        # The first of the runs that share a result writes it.
        sizes = self._found[node.detail].sizes
        first = " && ".join(f"at{axis} == 0" for axis, size in enumerate(sizes) if size is None)
        return f"if ({first}) {{ {writes} }}" if first else writes

    def _words(self, node: Node, entry: str, is_read: bool) -> list[str]:
        count = words_in(node.dtype)
        if node.op != "buffer":
            first = f"{self._scratch[node]} + {count} * ({entry})"
            return [f"scratch.data[({first} + {i}) * slots + slot]" for i in range(count)]
        array, section = ("given", self._given) if is_read else ("found", self._found)
        start, _, _, sizes = section[node.detail]
        for axis, size in reversed(list(enumerate(sizes))):
            entry = entry if size is None else f"({entry}) * {size} + at{axis}"
        return [f"{array}.data[{start + i} + {count} * ({entry})]" for i in range(count)]

    def _name(self, node: Node) -> str:
        """That of its own array, or nothing if it is in the scratch."""
        if node not in self._names:
            self._names[node] = self._placed(node, f"m{len(self._names)}")
        return self._names[node]

    def _placed(self, node: Node, name: str) -> str:
        if node.op == "table":
            bits = np.frombuffer(node.detail, f"u{node.dtype.itemsize}")
            entries = ", ".join(map("{:#x}u".format, bits.tolist()))
            self.declarations.append(
                f"static const {type_of(bits.dtype)} {name}[] = {{{entries}}};"
            )
            return name
        size = node.size * node.dtype.itemsize
        fits = node.size <= _MOST_LOCAL_ENTRIES and self._local_bytes + size <= _MOST_LOCAL_BYTES
        if node.size <= 1 or fits:
            self._local_bytes += size * (node.size > 1)
            self.declarations.append(f"{type_of(node.dtype)} {name}[{max(node.size, 1)}];")
            return name
        self._scratch[node] = self.scratch_words
        self.scratch_words += node.size * words_in(node.dtype)
        if self.scratch_words * WORD.itemsize > MOST_SCRATCH_BYTES:
            raise Declined(f"temporary arrays of over {MOST_SCRATCH_BYTES // 2**20} MiB in one run")
        return ""


def _entry(access: Access, at: Sequence[str], shift: str | None) -> str:
    terms = [f"{step} * {index}" for step, index in zip(access.strides, at, strict=True) if step]
    return " + ".join([str(access.offset), *terms, *([shift] if shift else [])])
