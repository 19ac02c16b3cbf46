"""Request rates, counted within this process so that a request costs no call to the broker."""

import time
from collections.abc import Callable

BURST_S = 10


class Rates:
    """A token bucket for each name. Names are of known callers, so no stranger can add one."""

    def __init__(self, per_second: float, clock: Callable[[], float] = time.monotonic) -> None:
        self._rate, self._burst = per_second, max(1.0, per_second * BURST_S)
        self._clock = clock
        self._buckets: dict[str, tuple[float, float]] = {}

    def wait_s(self, name: str) -> float:
        """Count one request and give 0, or give the seconds until one is allowed."""
        now = self._clock()
        tokens, then = self._buckets.get(name, (self._burst, now))
        tokens = min(self._burst, tokens + (now - then) * self._rate)
        if tokens < 1:
            return (1 - tokens) / self._rate
        self._buckets[name] = (tokens - 1, now)
        return 0.0
