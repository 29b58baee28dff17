"""Why a run is slow, said once a process."""

import sys

from bayes_pwr.caches.folders import cache_folder, is_writable
from bayes_pwr.caches.tested_versions import why_code_is_not_kept

_wanted = False
_said = False


def show(wanted: bool) -> None:
    """Say whether the analysis that now starts may print the notice."""
    global _wanted
    _wanted = wanted
    if why_code_is_not_kept() is not None:
        compiling()


def compiling() -> None:
    """Print the notice, if it is wanted and has not been printed."""
    global _said
    if _wanted and not _said:
        _said = True
        notice = f"Compiling for this machine, which can take a minute or two. {_of_later_runs()}"
        print(notice, file=sys.stderr, flush=True)


def _of_later_runs() -> str:
    if (reason := why_code_is_not_kept()) is not None:
        return f"Every run will, since {reason}."
    folder = cache_folder()
    if not is_writable(folder):
        return f"Every run will, since {folder} cannot be written. Set BAYES_PWR_CACHE to a folder that can."
    return "Later runs reuse the code."
