"""Independent normals addressed by 64-bit keys, for coordinates too many and too scattered to count through."""

import numpy as np
import torch
from torch import Tensor

from .._devices import moved
from .base import host_generator, random_words
from .hashing import combine, mix
from .normal import to_normal


class KeyedNormals:
    """A row of `size` normals for each key."""

    def __init__(self, seed: tuple[int, ...], size: int, device: torch.device) -> None:
        self._salts = random_words(host_generator(seed, 5), 3).tolist()
        self._columns = mix(torch.arange(size, dtype=torch.int32, device=device) ^ self._salts[0])

    def __call__(self, keys: np.ndarray, dtype: torch.dtype) -> Tensor:
        low, high = (torch.from_numpy(half.astype(np.int32)) for half in (keys, keys >> 32))
        rows = moved(mix(mix(low ^ self._salts[1]) + mix(high ^ self._salts[2])), self._columns.device)
        words = combine(rows[:, None], self._columns)
        return to_normal(words, dtype)
