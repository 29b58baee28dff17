"""Why a first run is slow, said once a process."""

import sys

from bayes_pwr.caches.folders import cache_folder, is_writable

_wanted = _said = False


def show(wanted: bool) -> None:
    global _wanted
    _wanted = wanted


def compiling() -> None:
    global _said
    if _wanted and not _said:
        _said, folder = True, cache_folder()
        later = "Later runs reuse the code."
        if not is_writable(folder):
            later = f"Every run will, since {folder} cannot be written. Set BAYES_PWR_CACHE to a folder that can."
        print(f"Compiling for this machine, which can take a minute or two. {later}", file=sys.stderr, flush=True)
