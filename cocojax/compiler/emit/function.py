"""A kernel's steps as the body of one function, which each member of a team executes."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from cocojax.compiler.emit.division import Divided
from cocojax.compiler.emit.memory import Memory
from cocojax.compiler.emit.nests import Members, Nest
from cocojax.compiler.emit.writer import Register, Writer
from cocojax.compiler.graph.nodes import Access, Loop, Node, owner


@dataclasses.dataclass
class Barrier:
    """No member goes on until all have come, and each then sees what the others wrote."""


class Looped(NamedTuple):
    """A loop, and the planned steps of its body."""

    loop: Loop
    steps: list["Planned"]


Planned = Divided | Looped | Barrier


class Team(Members, Protocol):
    def meet(self, barrier: Barrier) -> None:
        """Write a barrier, of any kind that the target has put in its plan."""


class Function:
    """No register is live from one step to the next: all that the steps share is in `memory`."""

    def __init__(self, out: Writer, memory: Memory, team: Team) -> None:
        self._out, self._memory, self._team = out, memory, team
        self._turns: dict[Node, Node] = {}

    def write(self, steps: Sequence[Planned]) -> None:
        for step in steps:
            if isinstance(step, Divided):
                Nest(self._out, self._memory, self._team, step, self._turns).write()
            elif isinstance(step, Looped):
                self._loop(step)
            else:
                self._team.meet(step)

    def _loop(self, step: Looped) -> None:
        out, memory, loop = self._out, self._memory, step.loop
        if loop.length is None:
            head = out.head()
            with out.only_if(memory.scalar(Access(owner(loop.firsts[0]))), repeat_from=head):
                self.write(step.steps)
            return
        turn = Access(loop.turn)
        self._turns |= dict.fromkeys(loop.rows, loop.turn)
        memory.store(Register("0", "i32"), turn, ())
        head = out.head()
        goes_on = out.compare("icmp slt", memory.scalar(turn), memory.scalar(loop.length))
        with out.only_if(goes_on, repeat_from=head):
            self.write(step.steps)
            memory.store(out.binary("add nsw", memory.scalar(turn), Register("1", "i32")), turn, ())
