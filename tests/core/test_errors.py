"""The library's exceptions."""

import pickle

from cocojax.core import errors


def test_every_error_survives_pickling():
    for kind in vars(errors).values():
        if isinstance(kind, type) and issubclass(kind, Exception):
            error = kind("a.nc", 9, 1) if kind is errors.FormatTooNew else kind("Why.")
            error.add_note("Where.")
            copy = pickle.loads(pickle.dumps(error))
            assert (type(copy), str(copy), copy.__notes__) == (kind, str(error), ["Where."])
