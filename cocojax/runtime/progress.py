"""Progress on standard error, for work that takes a while."""

import sys
from typing import Any

from tqdm import tqdm

DELAY_SECONDS = 2.0
LINE_SECONDS = 30.0

_LINE = "{percentage:.0f}%, {n_fmt}/{total_fmt}{unit} [{elapsed}<{remaining}, {rate_fmt}]"


class _Lines(tqdm):
    """Progress for a log: each report is a line of its own, and nothing is erased."""

    def display(self, msg: str | None = None, pos: int | None = None) -> None:
        if msg is None:  # tqdm passes an empty message to erase a bar.
            self.fp.write(f"{self}\n")
            self.fp.flush()


def progress_bar(unit: str, shown: bool, **counts: Any) -> Any:
    """A bar in a terminal or a notebook, and elsewhere a line at most every `LINE_SECONDS`."""
    options = {"unit": f" {unit}", "leave": False, "disable": not shown or not sys.stderr, **counts}
    if _is_interactive():
        return tqdm(delay=DELAY_SECONDS, **options)
    # With miniters=1 every update looks at the clock, and tqdm's monitor thread forces no report.
    return _Lines(
        delay=LINE_SECONDS, mininterval=LINE_SECONDS, miniters=1, bar_format=_LINE, **options
    )


def _is_interactive() -> bool:
    """Whether standard error is a terminal, or the stream of a notebook's kernel."""
    packages = {kind.__module__.partition(".")[0] for kind in type(sys.stderr).__mro__}
    is_terminal = getattr(sys.stderr, "isatty", lambda: False)
    return bool(packages & {"ipykernel", "marimo"}) or is_terminal()
