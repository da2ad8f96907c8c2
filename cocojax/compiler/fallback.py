"""Telling the user, and a sweep's record, that XLA plays rounds that were meant to be fused."""

import contextlib
import contextvars
import warnings
from collections.abc import Iterator

from cocojax.compiler.errors import Declined
from cocojax.core.errors import RunWarning
from cocojax.identity.code import one_call
from cocojax.runtime.configuration import set_within

_recorded: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("fell", default=None)


def report_fallback(error: Exception, of_rounds: bool = True) -> None:
    """Warn, at most once in a call to the library.

    Args:
        error: What the compiler raised. Anything but `Declined` is a fault of the compiler's.
        of_rounds: False if the rounds themselves may still be fused, as for their derivative.
    """
    reason = str(error)
    if not isinstance(error, Declined):
        first_line = reason.strip().partition("\n")[0]
        reason = f"cocojax's compiler failed with {type(error).__name__}: {first_line}"
    if of_rounds and (recorded := _recorded.get()) is not None:
        recorded.append(reason)
    with one_call() as call:
        is_first, call.has_fallen_back = not call.has_fallen_back, True
    if is_first:
        warnings.warn(
            f"XLA plays in place of the fused kernel, since {reason}. The results are the same, "
            'but may take longer. Pass kernel="xla" to choose that without this warning.',
            RunWarning,
            stacklevel=2,
        )


@contextlib.contextmanager
def recording_fallbacks() -> Iterator[list[str]]:
    """A list that gains the reason whenever rounds that are being lowered are left to XLA."""
    reasons: list[str] = []
    with set_within(_recorded, reasons):
        yield reasons
