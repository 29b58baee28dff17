"""Running tasks on a Dask cluster, whose workers must compute as this process would."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from importlib import metadata
from typing import Any

from bayes_pwr.errors import InputError, listing

# Another version of any of these can change a seed's numbers.
_PACKAGES = ("bayes-pwr", "numpy", "scipy", "numba", "pymc", "pytensor", "nutpie")


def on_cluster(address: str, work: Callable[[Any], Any], tasks: Sequence[Any]) -> Iterator[tuple[int, Any]]:
    """Each task's place and its result, as they finish."""
    try:
        from distributed import Client, as_completed
    except ImportError as error:
        raise InputError("A scheduler needs Dask. Install the extra: pip install 'dask[distributed]'.") from error
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}. Start one, or check the address.") from error
    ours = _versions()
    with client:
        for worker, theirs in _versions_on_workers(client).items():
            _require_the_same(ours, theirs, f"The Dask worker at {worker}")
        # The scheduler gives a lost worker's batches to another.
        futures = (client.submit(partial(_checked, ours, work, task), pure=False) for task in tasks)
        places = {future: place for place, future in enumerate(futures)}
        for future in as_completed(places, loop=client.loop):
            yield places[future], future.result()


def _versions() -> dict[str, str | None]:
    versions: dict[str, str | None] = dict.fromkeys(_PACKAGES)
    for name in _PACKAGES:
        for found in metadata.distributions(name=name):
            versions[name] = versions[name] or found.version
    return versions


def _versions_on_workers(client: Any) -> dict[str, dict[str, str | None]]:
    """Asked through the standard library, since a worker may lack this package."""
    answers = {name: client.run(metadata.version, name, on_error="ignore") for name in _PACKAGES}
    workers = sorted(set().union(*answers.values()))
    return {worker: {name: answers[name].get(worker) for name in _PACKAGES} for worker in workers}


def _checked(ours: Mapping[str, str | None], work: Callable[[Any], Any], task: Any) -> Any:
    """A worker may join after the study has begun."""
    _require_the_same(ours, _versions(), "A Dask worker")
    return work(task)


def _require_the_same(ours: Mapping[str, str | None], theirs: Mapping[str, str | None], worker: str) -> None:
    unlike = [name for name in _PACKAGES if theirs[name] != ours[name]]
    if unlike:
        found = listing((f"{name} {theirs[name] or 'missing'} for {ours[name]} here" for name in unlike), len(unlike))
        raise InputError(f"{worker} has other versions: {found}. Install the same on every worker.")
