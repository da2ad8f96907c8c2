"""Progress on standard error, for work that takes a while."""

from typing import Any

from tqdm import tqdm

DELAY_SECONDS = 2.0


def progress_bar(unit: str, shown: bool, **counts: Any) -> Any:
    return tqdm(unit=f" {unit}", delay=DELAY_SECONDS, leave=False, disable=not shown, **counts)
