"""Emits a kernel's steps as the body of one function, which each of a run's threads executes."""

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
    """A thread barrier: each thread waits for the whole team, and then sees the others' writes."""


class Looped(NamedTuple):
    """A loop, and the planned steps of its body."""

    loop: Loop
    steps: list["Planned"]


Planned = Divided | Looped | Barrier


class Team(Members, Protocol):
    """The threads that play one run, as a target implements them."""

    def synchronise(self, barrier: Barrier) -> None:
        """Emit a barrier, of any subclass that the target has put in its plan."""


class Function:
    """Emits planned steps. No register is live between steps, which share only `memory`."""

    def __init__(self, out: Writer, memory: Memory, team: Team) -> None:
        self._out, self._memory, self._team = out, memory, team
        self._iterations: dict[Node, Node] = {}

    def write(self, steps: Sequence[Planned]) -> None:
        for step in steps:
            if isinstance(step, Divided):
                Nest(self._out, self._memory, self._team, step, self._iterations).write()
            elif isinstance(step, Looped):
                self._loop(step)
            else:
                self._team.synchronise(step)

    def _loop(self, step: Looped) -> None:
        out, memory, loop = self._out, self._memory, step.loop
        if loop.length is None:
            head = out.head()
            with out.only_if(memory.scalar(Access(owner(loop.inits[0]))), repeat_from=head):
                self.write(step.steps)
            return
        iteration = Access(loop.iteration)
        self._iterations |= dict.fromkeys(loop.rows, loop.iteration)
        memory.store(Register("0", "i32"), iteration, ())
        head = out.head()
        goes_on = out.compare("icmp slt", memory.scalar(iteration), memory.scalar(loop.length))
        with out.only_if(goes_on, repeat_from=head):
            self.write(step.steps)
            memory.store(
                out.binary("add nsw", memory.scalar(iteration), Register("1", "i32")), iteration, ()
            )
