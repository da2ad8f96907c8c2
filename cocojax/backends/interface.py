"""What a back end is given, and what it must do. `Backend` itself is the reference."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax

from cocojax.compiler.scan.tracing import StepFunction
from cocojax.core.pytree import PyTree, T

# Pairs of an XLA option's name and its value.
CompilerOptions = tuple[tuple[str, object], ...]

# A chunk is long enough to spread the outer loop's cost, and its draws fit in a CPU's cache.
CHUNK_ROUNDS = 256
_CHUNK_VALUES = 2**17
# A gradient stores the policy's state for each round of a chunk.
_CHUNK_STATE_VALUES = 2**22


class Rounds(NamedTuple):
    """Consecutive rounds of one run, as data and pure functions.

    Attributes:
        parameters: Every array that the functions need and the rounds do not change.
        players: The policy's state and the adversary's memory, before the first of the rounds.
        tally: What the engine has counted so far. Each entry is a `Total` or a running maximum.
        drawn: The adversary's draws, with a leading axis of rounds.
        play: Plays one round: `(parameters, players, drawn) -> (players, played)`.
        add: Adds it to the tally: `(parameters, tally, drawn, played) -> tally`.
        settle: Keeps the tally accurate. It is due every `CHUNK_ROUNDS` rounds, and is done
            between chunks: `tally -> tally`.
        keep: Selects what is recorded of it: `(tally, played) -> kept`. It computes nothing, so it
            also works on many rounds at once, and it reads no running maximum.
    """

    parameters: PyTree
    players: PyTree
    tally: PyTree
    drawn: PyTree
    play: StepFunction[Any]
    add: Callable[[Any, Any, Any, Any], PyTree]
    settle: Callable[[Any], PyTree]
    keep: Callable[[Any, Any], PyTree]


class Workload(NamedTuple):
    """What is known of the runs before they are compiled. The last six describe a sweep's tiles.

    Attributes:
        state_values: How many numbers the largest array of the policy's state holds.
        move_values: How many numbers a round's cost and constraint hold.
        move_bytes: Their size in bytes.
        action_bytes: The size of one action.
        draw_bytes: That of one round's draw.
        kept_bytes: That of what is kept of a round.
        adaptive: Whether the adversary responds to the actions.
        draws_loop: Whether its draw has a loop.
        draws_from_table: Whether its draw reads a large array.
        records: Whether anything is kept of single rounds.
        split: Whether each run is spread over several devices.
        on_cover: Whether the policy's state has an entry for each point of a cover.
        opaque: Whether a round calls a user's function that must be given one point at a time.
        transformed: Whether the run may be differentiated: in a sweep with gradients, or inside a
            user's `jit`, `vmap` or `grad`.
        trace: Traces one round on the given back end, and says why that declined it, if it did.
        in_sweep: Whether the runs are a sweep's.
        tiles: How many are to be played, on all cores.
        runs: How many runs are played side by side.
        streams: How many of those differ in their adversary or seed, and so in their draws.
        by_seed: Whether neighbouring runs differ in their seed, and all have one adversary.
        brief: Whether compiling them will take longer than playing them.
    """

    device: Any
    horizon: int
    state_values: int
    move_values: int
    move_bytes: int
    action_bytes: int
    draw_bytes: int
    kept_bytes: int
    adaptive: bool
    draws_loop: bool
    draws_from_table: bool
    records: bool
    split: bool
    on_cover: bool
    opaque: bool
    transformed: bool
    trace: Callable[["Backend"], str | None]
    in_sweep: bool = False
    tiles: int = 1
    runs: int = 1
    streams: int = 1
    by_seed: bool = False
    brief: bool = False

    @property
    def on_cpu(self) -> bool:
        return self.device.platform == "cpu"


@dataclasses.dataclass(frozen=True)
class Backend:
    """Plays rounds with a plain `lax.scan`, which defines every result.

    Any other back end is a subclass that overrides what it does faster. It may refuse a workload,
    and may never change a result by more than rounding. Equal back ends share compiled programs.

    Attributes:
        kernel: Its kind, as a Dataset names it.
        chunk_rounds: The most rounds in a chunk.
        checked_against: For an experimental back end, one that a sweep's first chunk must match.
    """

    kernel: ClassVar[str] = "ordinary"
    chunk_rounds: ClassVar[int] = CHUNK_ROUNDS
    checked_against: ClassVar["Backend | None"] = None

    @property
    def draws_in_rounds(self) -> bool:
        """Whether each round makes its own draw. Its step then closes over traced values."""
        return False

    def scan(
        self, step: StepFunction[T], parameters: PyTree, carry: T, xs: PyTree
    ) -> tuple[T, PyTree]:
        """`lax.scan` of `step(parameters, carry, x)`. The step closes over no traced value."""
        return jax.lax.scan(partial(step, parameters), carry, xs)

    def play(self, rounds: Rounds) -> tuple[Any, Any, Any]:
        """The players and the tally after the last round, and what is kept of each round."""

        def step(parameters: PyTree, carry: tuple[PyTree, PyTree], drawn: PyTree) -> Any:
            players, played = rounds.play(parameters, carry[0], drawn)
            tally = rounds.add(parameters, carry[1], drawn, played)
            return (players, tally), rounds.keep(tally, played)

        start = rounds.players, rounds.tally
        (players, tally), kept = self.scan(step, rounds.parameters, start, rounds.drawn)
        return players, tally, kept

    def draw(self, function: Callable[..., T], *arguments: PyTree) -> T:
        """A chunk's draws, `function(*arguments)`. The function closes over no traced value."""
        return function(*arguments)

    def whole(self, function: Callable[[Any], T], game: PyTree) -> T:
        """A sweep's whole run, `function(game)`. It plays its chunks on this back end."""
        return function(game)

    def longest_chunk(self, work: Workload) -> int:
        """The most rounds to hand to `play` at once."""
        by_draws = _CHUNK_VALUES // (work.streams * max(work.move_values, 1))
        return max(1, min(by_draws, _CHUNK_STATE_VALUES // work.state_values, self.chunk_rounds))

    def working_bytes(self, work: Workload, chunk: int) -> int:
        """The memory that a tile needs beside its runs' own, in chunks of so many rounds."""
        return chunk * work.streams * work.draw_bytes

    def compiler_options(self, work: Workload) -> CompilerOptions:
        """For a sweep's programs."""
        return ()

    def obstacle(self, work: Workload) -> str | None:
        """Why it cannot play this workload, if it cannot."""
        return None
