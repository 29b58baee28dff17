"""nutpie's compiled model with nothing of PyMC's left in it, so that it can be kept on disk."""

import ctypes
import pickle
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bayes_pwr.arrays import Floats
from bayes_pwr.caches.internals.machine_code import MachineCode


def portable(model: Any) -> Any:
    """None unless a copy that has been through a pickle computes exactly what the model does."""
    try:
        parts: dict[str, Any] = {
            "compiled_logp_func": MachineCode.of(model.compiled_logp_func),
            "compiled_expand_func": MachineCode.of(model.compiled_expand_func),
            "initial_point_func": _Jitter.like(model),
        }
        if None in parts.values():
            return None
        if hasattr(model, "shared_var_keys"):
            parts["shared_var_keys"] = {_Named(data.name): key for data, key in model.shared_var_keys.items()}
        bare = replace(model, **parts, dims=dict(model.dims), logp_func=None, expand_func=None)
        copy = pickle.loads(pickle.dumps(bare)).with_data()
        same = can_run(copy) and all(_outputs(copy, seed) == _outputs(model, seed) for seed in (0, 1))
    except Exception:
        # nutpie or Numba is not laid out as expected. Compiling in every run is slow, but right.
        return None
    return bare if same else None


def can_run(model: Any) -> bool:
    """Whether this process has every symbol that a kept model's code calls."""
    return model.compiled_logp_func.can_run and model.compiled_expand_func.can_run


def _outputs(model: Any, seed: int) -> list[int | bytes]:
    """A start; the log density, its gradient and the variables there; and the functions' status codes."""
    start = model.initial_point_func(seed)
    data = model.user_data
    gradient = np.zeros(model.n_dim)
    density = np.zeros(1)
    variables = np.zeros(model.n_expanded)

    def call(function: Any, sizes: list[int], *arrays: np.ndarray) -> int:
        kinds = [ctypes.c_uint64] * len(sizes) + [ctypes.c_void_p] * len(arrays)
        return ctypes.PYFUNCTYPE(ctypes.c_int64, *kinds)(function.address)(*sizes, *(a.ctypes.data for a in arrays))

    codes = [
        call(model.compiled_logp_func, [model.n_dim], start, gradient, density, data),
        call(model.compiled_expand_func, [model.n_dim, model.n_expanded], start, variables, data),
    ]
    return [*codes, *(array.tobytes() for array in (start, gradient, density, variables))]


class _Named(NamedTuple):
    name: str


@dataclass(frozen=True)
class _Jitter:
    """PyMC's start for variables that begin at 0: each is uniform on (-1, 1), from a random stream of its own."""

    sizes: tuple[int, ...]
    streams: tuple[int, ...]

    def __call__(self, seed: int) -> Floats:
        seeds = np.random.SeedSequence(seed).spawn(len(self.sizes))
        pairs = zip(self.streams, self.sizes, strict=True)
        return np.concatenate([np.random.default_rng(seeds[stream]).uniform(-1, 1, size) for stream, size in pairs])

    @classmethod
    def like(cls, model: Any) -> "_Jitter":
        """Each variable's stream is the one whose first number it starts with."""
        own = model.initial_point_func(0)
        places = [at for at in model.shape_info[1] if at.start < model.n_dim]
        firsts = cls((1,) * len(places), tuple(range(len(places))))(0)
        streams = (int(np.abs(firsts - own[at.start]).argmin()) for at in places)
        return cls(tuple(int(at.stop - at.start) for at in places), tuple(streams))
