"""A builder for the text of one function in LLVM assembly."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np


class Register(NamedTuple):
    """An SSA value or a literal, with its type. A `width` above 1 makes it a vector."""

    name: str
    element: str
    width: int = 1

    @property
    def type(self) -> str:
        return vector_of(self.element, self.width)

    def __str__(self) -> str:
        return f"{self.type} {self.name}"


# The address of a stack slot, and a value of the type that the slot holds.
Variable = tuple[Register, Register]


def vector_of(element: str, width: int) -> str:
    return element if width == 1 else f"<{width} x {element}>"


@functools.cache
def element_of(dtype: np.dtype, in_memory: bool = False) -> str:
    if dtype.kind == "f":
        return "float" if dtype.itemsize == 4 else "double"
    return "i1" if dtype.kind == "b" and not in_memory else f"i{8 * dtype.itemsize}"


def literal(value: np.ndarray, width: int = 1) -> Register:
    """A constant with `value` in each of `width` lanes."""
    if value.dtype.kind == "f":
        with np.errstate(invalid="ignore"):
            text = f"0x{value.astype(np.float64).view(np.uint64).item():016X}"
    else:
        text = str(
            int(
                value.item() if value.dtype.kind == "b" else value.view(f"i{value.itemsize}").item()
            )
        )
    element = element_of(value.dtype)
    return Register(text if width == 1 else f"splat ({element} {text})", element, width)


def index(value: int) -> Register:
    return Register(str(value), "i64")


def constant_vector(values: range | list[int], element: str) -> Register:
    """A constant vector of the given integers."""
    text = ", ".join(f"{element} {value}" for value in values)
    return Register(f"<{text}>" if len(values) > 1 else str(values[0]), element, len(values))


class Writer:
    """Collects a function's entry block, its body, and the declarations that its module needs.

    Attributes:
        special: The target's own emitters for some operations on floats, by the operation's name.
        library_prefix: The prefix of the names of the C library's functions.
    """

    def __init__(
        self, special: Mapping[str, Callable[..., Register]] | None = None, library_prefix: str = ""
    ) -> None:
        self.special, self.library_prefix = special or {}, library_prefix
        self.entry: list[str] = []
        self.body: list[str] = []
        self.declarations: dict[str, None] = {}
        self._names = map("v{}".format, itertools.count())

    def declare(self, line: str) -> None:
        """Add a declaration or a global to the module, once."""
        self.declarations[line] = None

    def do(self, instruction: str) -> None:
        self.body.append(instruction)

    def let(self, instruction: str, element: str, width: int = 1, first: bool = False) -> Register:
        """Emit an instruction and return its result. With `first`, emit it in the entry block."""
        name = f"%{next(self._names)}"
        (self.entry if first else self.body).append(f"{name} = {instruction}")
        return Register(name, element, width)

    def binary(self, instruction: str, left: Register, right: Register) -> Register:
        return self.let(f"{instruction} {left}, {right.name}", left.element, left.width)

    def compare(self, instruction: str, left: Register, right: Register) -> Register:
        return self.let(f"{instruction} {left}, {right.name}", "i1", left.width)

    def cast(self, instruction: str, value: Register, element: str) -> Register:
        if value.element == element:
            return value
        target = vector_of(element, value.width)
        return self.let(f"{instruction} {value} to {target}", element, value.width)

    def select(self, condition: Register, if_true: Register, if_false: Register) -> Register:
        return self.let(f"select {condition}, {if_true}, {if_false}", *if_true[1:])

    def call(self, function: str, element: str, width: int, *arguments: Register) -> Register:
        result, types = vector_of(element, width), ", ".join(each.type for each in arguments)
        self.declare(f"declare {result} @{function}({types})")
        return self.let(
            f"call {result} @{function}({', '.join(map(str, arguments))})", element, width
        )

    def call_void(self, function: str, *arguments: Register) -> None:
        types = ", ".join(each.type for each in arguments)
        self.declare(f"declare void @{function}({types})")
        self.do(f"call void @{function}({', '.join(map(str, arguments))})")

    def address(self, element: str, start: Register, *indices: Register) -> Register:
        """The address of an entry in an array of `element`s."""
        return self.let(f"getelementptr {element}, {', '.join(map(str, (start, *indices)))}", "ptr")

    def shuffle(
        self, left: Register, lanes: range | list[int], right: Register | None = None
    ) -> Register:
        """Select `lanes` from the concatenation of the two vectors."""
        if len(lanes) == 1:
            return self.let(f"extractelement {left}, i32 {lanes[0]}", left.element)
        mask = (
            constant_vector(lanes, "i32")
            if any(lanes)
            else Register("zeroinitializer", "i32", len(lanes))
        )
        return self.let(f"shufflevector {left}, {right or left}, {mask}", left.element, len(lanes))

    def splat(self, value: Register, width: int) -> Register:
        if width == 1:
            return value
        blank = Register("poison", value.element, width)
        first = self.let(f"insertelement {blank}, {value}, i32 0", value.element, width)
        return self.shuffle(first, [0] * width)

    def variable(self, first: Register) -> Variable:
        """A mutable variable with the initial value `first`. LLVM promotes it to a register."""
        slot = self.let(f"alloca {first.type}", "ptr", first=True)
        self.do(f"store {first}, {slot}")
        return slot, first

    def read(self, variable: Variable) -> Register:
        slot, example = variable
        return self.let(f"load {example.type}, {slot}", example.element, example.width)

    def label(self) -> str:
        return next(self._names)

    @contextlib.contextmanager
    def only_if(self, condition: Register | None, repeat_from: str | None = None) -> Iterator[None]:
        """Emit the enclosed code under a condition, or unconditionally if that is None.

        With `repeat_from`, the code then jumps back to that label, which makes a while loop.
        """
        if condition is None:
            yield
            return
        inside, after = self.label(), self.label()
        self.do(f"br {condition}, label %{inside}, label %{after}\n{inside}:")
        yield
        self.do(f"br label %{repeat_from or after}\n{after}:")

    def head(self) -> str:
        """Emit and return the label at the start of a loop, for `only_if` to repeat from."""
        head = self.label()
        self.do(f"br label %{head}\n{head}:")
        return head

    @contextlib.contextmanager
    def for_range(self, start: Register, stop: Register, step: int = 1) -> Iterator[Register]:
        """Emit a loop over start, start + step, …, while a whole `step` fits before `stop`."""
        counter = self.variable(start)
        end = self.binary("sub nsw", stop, Register(str(step - 1), stop.element))
        head = self.head()
        now = self.read(counter)
        with self.only_if(self.compare("icmp slt", now, end), repeat_from=head):
            yield now
            following = self.binary("add nsw", now, Register(str(step), now.element))
            self.do(f"store {following}, {counter[0]}")
