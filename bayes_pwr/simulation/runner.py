"""Running a study's batches on local cores or a Dask cluster, with checkpoints."""

import io
import json
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np

from bayes_pwr.arrays import Floats
from bayes_pwr.cohort.concentration import DEFAULT_CONCENTRATION, require_concentration
from bayes_pwr.errors import Caution, InputError, announce, held_warnings, require_whole
from bayes_pwr.files import file_errors, write_atomically
from bayes_pwr.running import check_settings, map_processes, stream, track
from bayes_pwr.simulation.cluster import on_cluster
from bayes_pwr.version import __version__

# One simulated trial and its analysis, as numbers.
Replicate = Callable[[np.random.Generator], Floats]
_Task = tuple[int, Replicate, range]
# Their batches hold today's numbers, but for the `corrected` cells, which go by other file names.
_RESUMABLE_VERSIONS = ("0.1.0", "0.2.0")
_CLAIM = "study.json"


@dataclass(frozen=True)
class Runner:
    """Runs a study's replicates in batches, and resumes those that a checkpoint holds."""

    replicates: int
    seed: int
    workers: int | None
    scheduler: str | None
    checkpoint: str | Path | None
    progress: bool
    corrected: Collection[int] = ()
    pseudo_subjects: float = 0.0  # of the study's posteriors, if it has any

    def __post_init__(self) -> None:
        require_whole("replicates", self.replicates, 2, 10_000_000)
        check_settings(self.seed, self.workers)

    def with_pseudo_subjects(self, concentration: float | None) -> Self:
        """None is the default, unless the checkpoint was begun without pseudo-subjects: it then goes on without."""
        if concentration is None and self._was_begun_without_pseudo_subjects():
            words = (
                f"The checkpoint in {self.checkpoint} has posteriors without pseudo-subjects, and so goes on without."
            )
            remedy = "They are too sure in small trials. Choose an empty folder to run the study with them."
            announce(Caution("no_pseudo_subjects", f"{words} {remedy}"), callers_up=2)
            concentration = 0.0
        concentration = DEFAULT_CONCENTRATION if concentration is None else concentration
        require_concentration(concentration)
        return replace(self, pseudo_subjects=float(concentration))

    def _was_begun_without_pseudo_subjects(self) -> bool:
        if self.checkpoint is None:
            return False
        folder = Path(self.checkpoint)
        with file_errors("use", folder):
            # A search keeps each of its stages in a folder of its own.
            claims = [*folder.glob(_CLAIM), *folder.glob(f"search-*/{_CLAIM}"), *folder.glob(f"power-*/{_CLAIM}")]
            return any(b"pseudo_subjects" not in claim.read_bytes() for claim in claims)

    def run(self, cells: Mapping[int, Replicate], settings: object, batch: int) -> dict[int, Floats]:
        """Each cell's replicates, stacked. A replicate depends on the seed, its cell's key and its number only.

        `settings` holds whatever else decides the numbers, so that another study's checkpoint is refused.
        """
        spans = [range(start, min(start + batch, self.replicates)) for start in range(0, self.replicates, batch)]
        tasks = [(key, work, span) for key, work in cells.items() for span in spans]
        if self.checkpoint is not None:
            with file_errors("use", Path(self.checkpoint)):
                self._claim_checkpoint(Path(self.checkpoint) / _CLAIM, settings)
        done = {number: saved for number, task in enumerate(tasks) if (saved := self._restore(task)) is not None}
        waiting = [number for number in range(len(tasks)) if number not in done]
        finished = self._dispatch([tasks[number] for number in waiting])
        for place, values in track(finished, len(waiting), "Simulating" if self.progress else None):
            done[waiting[place]] = values
            if (path := self._path(tasks[waiting[place]])) is not None:
                buffer = io.BytesIO()
                np.save(buffer, values, allow_pickle=False)
                write_atomically(path, buffer.getvalue())
        return {
            key: np.concatenate([done[cell * len(spans) + part] for part in range(len(spans))])
            for cell, key in enumerate(cells)
        }

    def _dispatch(self, tasks: Sequence[_Task]) -> Iterator[tuple[int, Floats]]:
        work = partial(_run_batch, self.seed)
        if not tasks:
            return iter([])
        if self.scheduler is None:
            return enumerate(map_processes(work, tasks, self.workers))
        return on_cluster(self.scheduler, work, tasks)

    def _path(self, task: _Task) -> Path | None:
        key, _, span = task
        name = f"{key:08x}{'-2' if key in self.corrected else ''}-{span.start}-{span.stop}.npy"
        return None if self.checkpoint is None else Path(self.checkpoint) / name

    def _restore(self, task: _Task) -> Floats | None:
        path = self._path(task)
        try:
            return None if path is None else np.load(path, allow_pickle=False)
        except (OSError, ValueError, EOFError):
            return None

    def _claim_checkpoint(self, path: Path, settings: object) -> None:
        study: dict[str, object] = {"seed": int(self.seed), "settings": repr(settings)}
        if self.pseudo_subjects:
            study["pseudo_subjects"] = self.pseudo_subjects
        identity, *earlier = (json.dumps({"version": v, **study}) for v in (__version__, *_RESUMABLE_VERSIONS))
        if not path.exists():
            if any(path.parent.glob("*.npy")):
                raise InputError(f"{path.parent} holds .npy files of unknown origin. Choose an empty folder.")
            write_atomically(path, identity.encode())
        elif path.read_text(encoding="utf-8", errors="replace") not in (identity, *earlier):
            problem = (
                f"{path.parent} holds the checkpoint of a study with another seed, version, methods or pseudo-subjects"
            )
            raise InputError(f"{problem}. Rerun that study's command, or choose another folder.")


def _run_batch(seed: int, task: _Task) -> Floats:
    key, work, span = task
    with held_warnings():
        return np.stack([work(stream(seed, key, number)) for number in span])
