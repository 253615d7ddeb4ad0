"""The time limit of a call."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

# Work is planned to end on time. It is cut off only this much later, so that a round nearly done is not lost.
_GRACE_SECONDS, _GRACE_SHARE = 0.4, 0.05


class OutOfTime(Exception):
    """The work was cut off."""


class Deadline:
    """`check` raises only inside `enforced`, which must be work whose errors reach all ranks."""

    def __init__(self, seconds: float = math.inf) -> None:
        self.seconds = seconds
        self._end = time.monotonic() + seconds
        self._cutoff = self._end + max(_GRACE_SECONDS, _GRACE_SHARE * seconds)
        self._enforced = False

    @property
    def seconds_left(self) -> float:
        return self._end - time.monotonic()

    @contextmanager
    def enforced(self) -> Iterator[None]:
        before, self._enforced = self._enforced, True
        try:
            self.check()
            yield
        finally:
            self._enforced = before

    def check(self) -> None:
        if self._enforced and time.monotonic() > self._cutoff:
            raise OutOfTime
