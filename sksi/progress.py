"""Long work: how it is announced, shown, and handed to joblib's workers."""

import sys

from joblib.parallel import get_active_backend
from sklearn.utils.parallel import Parallel
from tqdm.auto import tqdm

_SECONDS_BEFORE_BAR = 3.0


def duration(seconds: float) -> str:
    """Put a length of time into words."""
    if seconds < 120:
        return f"{seconds:.0f} seconds"
    return f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:.1f} hours"


def progress_bar(total: int, unit: str, progress: bool | str) -> tqdm:
    """Return a bar that shows at once or never; with ``"auto"``, on a screen after a while."""
    delay = 0.0 if progress is True else _SECONDS_BEFORE_BAR
    is_watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    is_shown = is_watched if progress == "auto" else progress
    return tqdm(total=total, unit=unit, delay=delay, leave=False, disable=not is_shown)


def streaming(n_jobs: int | None) -> Parallel:
    """Return workers that hand back each result when it is ready, if their backend can."""
    can_stream = getattr(get_active_backend()[0], "supports_return_generator", False)
    return Parallel(n_jobs=n_jobs, return_as="generator" if can_stream else "list", batch_size=1)
