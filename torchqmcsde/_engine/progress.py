"""A progress bar that costs nothing until the work turns out to be long."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_PATIENCE_SECONDS = 2.0  # before a bar appears


def _interactive() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


class Progress:
    """Counts paths over all the rounds of one call. `wanted=None` shows a bar only to a waiting person."""

    def __init__(self, wanted: bool | None, label: str) -> None:
        self._wanted, self._label = wanted, label
        self._began = time.monotonic()
        self._done = self._total = 0
        self._bar: Any = None

    def expect(self, paths: int) -> None:
        self._total += paths
        if self._bar is not None:
            self._bar.total = self._total

    def advance(self, paths: int) -> None:
        if self._bar is None and self._due():
            from tqdm.auto import tqdm

            self._bar = tqdm(
                desc=self._label,
                total=self._total,
                initial=self._done,
                unit="path",
                unit_scale=True,
                leave=bool(self._wanted),
            )
        self._done += paths
        if self._bar is not None:
            self._bar.update(paths)

    def _due(self) -> bool:
        if self._wanted is not None:
            return self._wanted
        return time.monotonic() - self._began > _PATIENCE_SECONDS and _interactive()

    @contextmanager
    def shown(self) -> Iterator["Progress"]:
        try:
            yield self
        finally:
            if self._bar is not None:
                self._bar.close()
            self._bar, self._wanted = None, False
