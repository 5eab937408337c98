"""The messages that wait their turn. Unlike the middleware's queue, this one counts what it sheds."""

import time
from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import dataclass, field

from ihmmgp_ros.formats.messages.transforms import TF_TYPE

MAX_MESSAGES = 1000
"""Of tracks. tf's are small and many, so only the bytes limit them."""
MAX_BYTES = 64_000_000


@dataclass(frozen=True)
class Arrival:
    """A message as it came, still serialised. `sent_ns` is 0 where the middleware did not say."""

    topic: str
    type_name: str
    data: bytes
    sent_ns: int = 0
    received: float = field(default_factory=time.monotonic)

    @property
    def has_tracks(self) -> bool:
        """False for tf."""
        return self.type_name != TF_TYPE


class Backlog:
    """First in, first out. When it is full, the oldest message goes.

    Attributes:
        track_messages: How many of those that wait are not tf.
    """

    def __init__(self, dropped: Counter[str]) -> None:
        self.track_messages = 0
        self._dropped = dropped
        self._arrivals: deque[Arrival] = deque()
        self._bytes = 0

    def __len__(self) -> int:
        return len(self._arrivals)

    def extend(self, arrivals: Iterable[Arrival]) -> None:
        """Add messages."""
        for arrival in arrivals:
            self._arrivals.append(arrival)
            self._bytes += len(arrival.data)
            self.track_messages += arrival.has_tracks
            while self.track_messages > MAX_MESSAGES or (self._bytes > MAX_BYTES and len(self) > 1):
                self.pop()
                self._dropped["shed under overload"] += 1

    def pop(self) -> Arrival:
        """Take the oldest message."""
        arrival = self._arrivals.popleft()
        self._bytes -= len(arrival.data)
        self.track_messages -= arrival.has_tracks
        return arrival
