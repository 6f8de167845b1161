"""Progress bars for long work."""

from typing import Any

from tqdm import tqdm


def progress_bar(total: int, description: str, progress: bool | None) -> Any:
    """A bar on standard error. With `progress=None` it shows on a terminal, once a second has passed."""
    return tqdm(
        total=total,
        desc=description,
        unit="",
        unit_scale=True,
        leave=False,
        delay=0 if progress else 1,
        disable=None if progress is None else not progress,
    )
