"""Whether an object has the members of a Protocol, and which of them it may have misspelt.

`isinstance` will not do. It reads properties that a traced player cannot work out, or from Python
3.12 on, misses what a wrapper passes on through `__getattr__`.
"""

import difflib
import functools
from collections.abc import Iterable, Iterator
from typing import TypeGuard

from cocojax.core.pytree import T, attributes
from cocojax.identity.structure import is_built_in

# One slip in a name of five letters passes this. `expert_means` for `expert_names` does not.
_LIKENESS = 0.85
# Shorter names have innocent neighbours, as `beta` has in `eta` and `beta1`.
_SHORTEST = 5


def offers(item: object, protocol: type[T]) -> TypeGuard[T]:
    """Whether `item` has every member that `protocol` itself declares."""
    return not missing(item, protocol)


def missing(item: object, protocol: type) -> list[str]:
    """The members that it lacks. A field that only shares a method's name does not count."""
    return [name for name, is_method in _members(protocol) if not _has(item, name, is_method)]


def near_misses(item: object, protocols: Iterable[type]) -> Iterator[tuple[str, str]]:
    """Each name that the user gave `item`, and the member that they left out and may have meant."""
    bases = [base for base in type(item).__mro__[-2::-1] if not is_built_in(base)]
    own = {name: member for base in bases for name, member in vars(base).items()}
    own |= attributes(item) if bases else {}
    for meant, is_method in (member for protocol in protocols for member in _members(protocol)):
        for name, member in () if meant in own else own.items():
            if callable(member) == is_method and _is_slip(name, meant):
                yield name, meant


@functools.cache
def _members(protocol: type) -> list[tuple[str, bool]]:
    """Each one's name, and whether it is a method."""
    declared = ((name, member) for name, member in vars(protocol).items() if name[:2] != "__")
    return [(name, callable(m)) for name, m in declared if callable(m) or isinstance(m, property)]


def _has(item: object, name: str, is_method: bool) -> bool:
    try:
        member = getattr(item, name)
    except Exception as error:  # A property that fails is there, and will fail where it is used.
        return not isinstance(error, AttributeError)
    return callable(member) or not is_method


@functools.cache
def _is_slip(name: str, meant: str) -> bool:
    if name.startswith("_") or len(meant) < _SHORTEST:
        return False
    swaps = (meant[:i] + meant[i + 1] + meant[i] + meant[i + 2 :] for i in range(len(meant) - 1))
    return name in swaps or difflib.SequenceMatcher(None, name.lower(), meant).ratio() >= _LIKENESS
