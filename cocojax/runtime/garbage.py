"""Running Python's cycle collector less often while programs are traced or modules imported."""

import contextlib
import gc
from collections.abc import Iterator

_OBJECTS_BETWEEN_COLLECTIONS = 100_000


@contextlib.contextmanager
def fewer_collections() -> Iterator[None]:
    """Tracing makes many objects and few cycles. Looking for those would take a tenth of it."""
    thresholds = gc.get_threshold()
    is_raised = 0 < thresholds[0] < _OBJECTS_BETWEEN_COLLECTIONS
    if is_raised:
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        yield
    finally:
        if is_raised:
            gc.set_threshold(*thresholds)
