"""Encoding a Dataset's attributes for netCDF, so that each keeps its value and its type."""

import json
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from cocojax.core.errors import InputError

Attributes = dict[Hashable, Any]

# The attribute that names all the coordinates. netCDF's own list cannot hold a name with a space.
COORDINATES = "(coordinates)"
# The attribute that holds, as JSON, the attributes that netCDF would alter or interpret.
JSON_ATTRIBUTES = "json_attributes"
_TYPE = "(type)"
# Attribute names that have a meaning to netCDF's conventions, HDF5 or cocojax.
_RESERVED = {"scale_factor", "add_offset", "missing_value", "calendar", "coordinates", "bounds"}
_RESERVED |= {"dtype", "format", "format_version", "CLASS", "NAME", "DIMENSION_LIST"}
_RESERVED |= {"REFERENCE_LIST", "DIMENSION_LABELS", "DIMENSION_SCALE", JSON_ATTRIBUTES}
_TIME_UNITS = re.compile(r".*since.*|\s*(day|hour|minute|(milli|micro|nano)?second)s?\s*")
_CONTAINERS = {"tuple": tuple, "set": set, "frozenset": frozenset, "bytes": bytes, "dict": dict}


def packed(attrs: Mapping[Hashable, Any]) -> Attributes:
    """Encode attributes, moving any that netCDF would alter into one JSON attribute.

    A Python number or list is stored twice: natively for other programs, and in the JSON, which
    keeps its type.
    """
    native = {name: value for name, value in attrs.items() if _is_native(name, value)}
    exact = (str, np.number, np.ndarray)
    others = {n: x for n, x in attrs.items() if not (n in native and isinstance(x, exact))}
    try:
        return native | ({JSON_ATTRIBUTES: json.dumps(_tagged(others))} if others else {})
    except (TypeError, RecursionError):
        raise InputError(
            f"Not all of the attributes {', '.join(map(repr, others))} can be stored. Make each "
            "text, a number, a bool, None, an array, or a list or dict of those."
        ) from None


def unpacked(attrs: Mapping[Hashable, Any]) -> Attributes:
    """The inverse of `packed`."""
    native = {name: value for name, value in attrs.items() if name != JSON_ATTRIBUTES}
    return native | json.loads(attrs.get(JSON_ATTRIBUTES, "{}"), object_hook=_untagged)


def _is_native(name: Hashable, value: Any) -> bool:
    """Whether netCDF can store this attribute without altering or interpreting it."""
    if not (isinstance(name, str) and re.fullmatch(r"[^\W_][\w .-]*", name)) or name in _RESERVED:
        return False
    if isinstance(value, str):
        is_time = name == "units" and _TIME_UNITS.fullmatch(value)
        return not (is_time or re.search("[\0\ud800-\udfff]", value))
    if isinstance(value, list | tuple):
        is_uniform = len(value) > 1 and len(set(map(type, value))) == 1 and np.isscalar(value[0])
        return is_uniform and all(_is_native(name, each) for each in value)
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "iuf" and value.ndim == 1 and 1 < len(value) <= 1024
    return isinstance(value, int | float | np.number) and np.asarray(value).dtype.kind in "iuf"


def _tagged(value: Any) -> Any:
    """Make `value` fit for JSON. A type that JSON lacks becomes an object that names the type."""
    if isinstance(value, np.ndarray | np.generic):
        array = np.asarray(value)
        items = array.astype(np.int64) if array.dtype.kind in "mM" else array
        kind = "array" if isinstance(value, np.ndarray) else "number"
        entries = _tagged(items.ravel().tolist())
        return {_TYPE: kind, "dtype": array.dtype.str, "shape": array.shape, "items": entries}
    if isinstance(value, list):
        return list(map(_tagged, value))
    if isinstance(value, dict) and _TYPE not in value and all(type(key) is str for key in value):
        return {key: _tagged(item) for key, item in value.items()}
    for name, container in _CONTAINERS.items():
        if isinstance(value, container):
            whole: Any = value
            return {_TYPE: name, "items": _tagged(list(whole.items() if name == "dict" else whole))}
    return value


def _untagged(value: dict[str, Any]) -> Any:
    if value.get(_TYPE) in ("array", "number"):
        array = np.array(value["items"], value["dtype"]).reshape(value["shape"])
        return array if value[_TYPE] == "array" else array[()]
    return _CONTAINERS[value[_TYPE]](value["items"]) if _TYPE in value else value
