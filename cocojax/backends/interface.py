"""What a back end is given, and what it must do."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from cocojax.compiler.scan.tracing import StepFunction
from cocojax.core.pytree import PyTree, T, working_dtype
from cocojax.runtime.configuration import available_memory

# A chunk is long enough to spread the outer loop's cost, and its draws fit in a CPU's cache.
CHUNK_ROUNDS = 256
_CHUNK_DRAWN_VALUES = 2**17
# A gradient stores the policy's state for each round of a chunk.
_CHUNK_STATE_VALUES = 2**22
# On an accelerator, what a chunk stores for its rounds may take this share of the memory.
_CHUNK_SHARE_OF_MEMORY = 1 / 32


class Rounds(NamedTuple):
    """Consecutive rounds of one run, as data and pure functions.

    Attributes:
        parameters: Every array that the functions need and the rounds do not change.
        players: The policy's state and the adversary's memory, before the first of the rounds.
        tally: What the engine has counted so far. Each entry is a `Total` or a running maximum.
        drawn: The adversary's draws, with a leading axis of rounds.
        play: Plays one round: `(parameters, players, drawn) -> (players, played)`.
        add: Adds a round to the tally: `(parameters, tally, drawn, played) -> tally`.
        settle: Folds each sum's rounding error into its value: `tally -> tally`. It is due every
            `CHUNK_ROUNDS` rounds. The engine calls it between chunks.
        keep: Selects what is recorded of a round: `(tally, played) -> kept`. It computes nothing,
            so it also works on many rounds at once, and it reads no running maximum.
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
    """What is known of the runs before they are compiled. The last four describe a sweep's tiles.

    Attributes:
        state_values: The size of the largest array in the policy's state.
        move_bytes: The size of a round's cost and constraint.
        action_bytes: The size of one action.
        draw_bytes: The size of one round's draw.
        kept_bytes: The size of what is recorded of one round; 0 if nothing is.
        adaptive: Whether the adversary responds to the actions.
        draws_loop: Whether the adversary's draw has a loop.
        draws_from_table: Whether that draw reads a large array.
        split: Whether each run is sharded over several devices.
        maps_users_function: Whether a user's function can be evaluated on many points only by
            `vmap`, and not one coordinate at a time.
        transformed: Whether the run may be differentiated: in a sweep with gradients, or inside a
            user's `jit`, `vmap` or `grad`.
        trace: Traces one round on a back end, and returns why that declined it, or None.
        in_sweep: Whether the runs are a sweep's.
        tiles: The number of tiles to play, on all cores together.
        runs: The number of runs in a tile, which are batched.
        streams: How many of those differ in their adversary or seed, and so in their draws.
    """

    device: Any
    horizon: int
    state_values: int
    move_bytes: int
    action_bytes: int
    draw_bytes: int
    kept_bytes: int
    adaptive: bool
    draws_loop: bool
    draws_from_table: bool
    split: bool
    maps_users_function: bool
    transformed: bool
    trace: Callable[["Backend"], str | None]
    in_sweep: bool = False
    tiles: int = 1
    runs: int = 1
    streams: int = 1

    @property
    def on_cpu(self) -> bool:
        return self.device.platform == "cpu"


class Backend(abc.ABC):
    """A way of playing rounds. It may refuse a workload, and may change a result only by rounding.

    A back end is static data of a program, so equal back ends share compiled programs.

    Attributes:
        kernel: The name by which a Dataset records it.
        draws_in_rounds: Whether each round makes its own draw. Otherwise a chunk's come first.
    """

    kernel: ClassVar[str]
    draws_in_rounds: bool = False

    @abc.abstractmethod
    def scan(
        self, step: StepFunction[T], parameters: PyTree, carry: T, xs: PyTree
    ) -> tuple[T, PyTree]:
        """The results of `lax.scan` of `step(parameters, carry, x)`."""

    @abc.abstractmethod
    def longest_chunk(self, work: Workload) -> int:
        """The most rounds to hand to `play` at once."""

    @abc.abstractmethod
    def working_bytes(self, work: Workload, chunk: int) -> int:
        """The memory that a tile needs beside its runs' own, with `chunk` rounds to a chunk."""

    def play(self, rounds: Rounds) -> tuple[Any, Any, Any]:
        """The players and the tally after the last round, and what is kept of each round."""

        def step(parameters: PyTree, carry: tuple[PyTree, PyTree], drawn: PyTree) -> Any:
            players, played = rounds.play(parameters, carry[0], drawn)
            tally = rounds.add(parameters, carry[1], drawn, played)
            return (players, tally), rounds.keep(tally, played)

        start = rounds.players, rounds.tally
        (players, tally), kept = self.scan(step, rounds.parameters, start, rounds.drawn)
        return players, tally, kept

    def whole(self, function: Callable[[Any], T], game: PyTree) -> T:
        """A sweep's whole run, `function(game)`, which plays its chunks on this back end."""
        return function(game)

    def obstacle(self, work: Workload) -> str | None:
        """Why this back end cannot play the workload, or None if it can."""
        return None

    @property
    def is_experimental(self) -> bool:
        """Whether a sweep must first check one chunk against the plain scan."""
        return False


def chunk_for_cache(work: Workload, longest: int, stores_draws: bool = True) -> int:
    """The most rounds whose draws fit in a CPU's cache, and whose states a gradient can store."""
    drawn_values = work.streams * work.move_bytes // working_dtype().itemsize * stores_draws
    by_draws = _CHUNK_DRAWN_VALUES // max(drawn_values, 1)
    return max(1, min(longest, by_draws, _CHUNK_STATE_VALUES // work.state_values))


def chunk_for_memory(round_bytes: int, longest: int) -> int:
    """The most rounds that fit in an accelerator's memory, if each stores `round_bytes`."""
    room = int(_CHUNK_SHARE_OF_MEMORY * available_memory())
    return max(1, min(longest, room // max(round_bytes, 1)))
