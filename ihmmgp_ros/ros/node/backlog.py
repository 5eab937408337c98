"""The messages that wait their turn. Unlike the middleware's queue, this one counts what it sheds."""

import time
from collections import Counter, deque
from dataclasses import dataclass, field

MAX_MESSAGES = 1000
MAX_BYTES = 64_000_000


@dataclass(frozen=True)
class Arrival:
    """A message as it came, still serialised."""

    topic: str
    type_name: str
    data: bytes
    received: float = field(default_factory=time.monotonic)


class Backlog:
    """First in, first out. When it is full, the oldest message goes."""

    def __init__(self, dropped: Counter[str]) -> None:
        self._dropped = dropped
        self._arrivals: deque[Arrival] = deque()
        self._bytes = 0

    def __len__(self) -> int:
        return len(self._arrivals)

    def append(self, arrival: Arrival) -> None:
        """Add a message."""
        self._arrivals.append(arrival)
        self._bytes += len(arrival.data)
        while len(self) > MAX_MESSAGES or (self._bytes > MAX_BYTES and len(self) > 1):
            self.pop()
            self._dropped["shed under overload"] += 1

    def pop(self) -> Arrival:
        """Take the oldest message."""
        arrival = self._arrivals.popleft()
        self._bytes -= len(arrival.data)
        return arrival
