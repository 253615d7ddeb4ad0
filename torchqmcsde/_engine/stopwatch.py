"""Where the time of a call goes."""

import time


class Stopwatch:
    """The host's seconds in each of the five jobs. A call begins with its checks."""

    def __init__(self) -> None:
        self.seconds = dict.fromkeys(("check", "choose", "plan", "run", "judge"), 0.0)
        self._job, self._since = "check", time.perf_counter()

    @property
    def planning(self) -> float:
        """Up to the last change of job."""
        return self.seconds["choose"] + self.seconds["plan"]

    def begin(self, job: str) -> None:
        now = time.perf_counter()
        self.seconds[self._job] += now - self._since
        self._job, self._since = job, now
