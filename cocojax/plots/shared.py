"""What all the figures share."""

from collections.abc import Iterable

import xarray as xr

from cocojax.errors import InputError

# Okabe and Ito's palette, which stays distinct for colour-blind readers.
COLOURS = ["#0072B2", "#009E73", "#D55E00", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
DASHES = ["-", "--", "-.", ":"]
MARKERS = "osD^v"


def literal(name: object) -> str:
    """A label that shows as typed. Matplotlib reads $…$ as mathematics, and hides _names."""
    text = str(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def narrowed(results: xr.Dataset, keep: list[str], variables: Iterable[str] = ()) -> xr.Dataset:
    """`results` with only the dimensions that the figure shows."""
    if missing := [name for name in variables if name not in results]:
        raise InputError(
            f"The results have no {missing[0]}. "
            "Sweep with record=Record(rounds=..., mean_action=True)."
        )
    results = results.expand_dims([dim for dim in (*keep, "seed") if dim not in results.dims])
    others = [dim for dim in results.cost.dims if dim not in (*keep, "seed")]
    for dim in others:
        if results.sizes[dim] > 1:
            raise InputError(
                f"This figure shows one {dim}, but the results have {results.sizes[dim]}. "
                f"Choose one with results.sel({dim}=...)."
            )
    return results.squeeze(others)
