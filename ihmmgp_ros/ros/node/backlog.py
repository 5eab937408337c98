"""The queue of input messages. Unlike the middleware's queue, it counts what it drops under overload."""

import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from rclpy.serialization import deserialize_message, serialize_message

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.messages.autoware import AUTOWARE_TYPES, read_objects
from ihmmgp_ros.formats.messages.cdr import LITTLE_ENDIAN, Serialised, stamp_of
from ihmmgp_ros.formats.messages.transforms import TF_TYPE
from ihmmgp_ros.ros.rclpy_messages import message_class
from ihmmgp_ros.traffic.tracks import NANOSECONDS

MAX_MESSAGES = 1000
"""The most track messages in the queue. tf messages are small and many, so only MAX_BYTES limits them."""
MAX_BYTES = 64_000_000

_REAL_TIME_WAIT = 0.25  # s that tracks may wait; multiplied by the replay rate
_LONGEST_WAIT = 5.0  # s
_RATE_WINDOW = 100  # messages, over which that rate is measured
_SHED = "shed under overload"


@dataclass(frozen=True)
class Arrival:
    """A message as it came, still serialised.

    Attributes:
        sent_ns: On the sender's system clock, or 0 where the middleware did not say.
        received: The monotonic time at which the node took it from the middleware.
        queued: The seconds that it had waited there.
    """

    topic: str
    type_name: str
    data: bytes
    sent_ns: int = 0
    received: float = field(default_factory=time.monotonic)
    queued: float = 0.0

    @property
    def has_tracks(self) -> bool:
        """False for tf."""
        return self.type_name != TF_TYPE

    def decode(self) -> Any:
        """Return the message, as `read_tracks` or `read_transforms` takes it."""
        if self.type_name not in AUTOWARE_TYPES:
            return self._deserialise()
        data = self.data if self.data.startswith(LITTLE_ENDIAN) else serialize_message(self._deserialise())
        return read_objects(Serialised(self.type_name, data))

    def _deserialise(self) -> Any:
        try:
            return deserialize_message(self.data, message_class(self.type_name))
        except (RuntimeError, ValueError) as error:
            raise InputError(
                f"not a valid {self.type_name}; do both ends have the same definition?"
            ) from error


class Backlog:
    """First in, first out, until the node falls behind. Then only each topic's newest tracks stay.

    Each message that it drops goes to `on_drop`, before any later one of its topic is taken. Without
    `sheds_late`, only a full queue drops any.

    Attributes:
        track_messages: How many of the queued messages hold tracks.
    """

    def __init__(
        self, dropped: Counter[str], on_drop: Callable[[Arrival], object], *, sheds_late: bool = True
    ) -> None:
        self.track_messages = 0
        self._dropped, self._on_drop = dropped, on_drop
        self._sheds_late = sheds_late
        self._arrivals: deque[Arrival] = deque()
        self._newest: dict[str, Arrival] = {}
        self._timings: defaultdict[str, deque[tuple[int, float]]] = defaultdict(
            lambda: deque(maxlen=_RATE_WINDOW)
        )
        self._bytes = 0

    def __len__(self) -> int:
        return len(self._arrivals)

    def extend(self, arrivals: Iterable[Arrival]) -> None:
        """Add messages."""
        for arrival in arrivals:
            self._append(arrival)
            self._timings[arrival.topic].append((stamp_of(arrival.data), arrival.received))
            if self.track_messages > MAX_MESSAGES or (self._bytes > MAX_BYTES and arrival.has_tracks):
                self._keep_newest()
            while self._bytes > MAX_BYTES and len(self) > 1:
                self._drop(self._take_oldest(), _SHED)

    def pop(self, now: float) -> Arrival:
        """Take the next message. `now` is the monotonic time."""
        oldest = self._arrivals[0]
        if self._sheds_late and oldest.has_tracks and (waited := now - oldest.received) > _REAL_TIME_WAIT:
            # Latency does not matter in a fast replay, so it may lag further and survive a short stall.
            timings = self._timings[oldest.topic]
            (first_ns, first_received), (last_ns, last_received) = timings[0], timings[-1]
            rate = abs(last_ns - first_ns) / NANOSECONDS / max(last_received - first_received, 1e-3)
            if waited > min(_REAL_TIME_WAIT * rate, _LONGEST_WAIT):
                self._keep_newest()
        return self._take_oldest()

    def abandon(self) -> None:
        """Count the tracks that still wait as lost, since the node stops."""
        while self._arrivals:
            if (arrival := self._take_oldest()).has_tracks:
                self._drop(arrival, "unread at exit")

    def _drop(self, arrival: Arrival, cause: str) -> None:
        self._dropped[cause] += 1
        self._on_drop(arrival)

    def _append(self, arrival: Arrival) -> None:
        self._arrivals.append(arrival)
        self._newest[arrival.topic] = arrival
        self._bytes += len(arrival.data)
        self.track_messages += arrival.has_tracks

    def _take_oldest(self) -> Arrival:
        arrival = self._arrivals.popleft()
        self._bytes -= len(arrival.data)
        self.track_messages -= arrival.has_tracks
        return arrival

    def _keep_newest(self) -> None:
        for _ in range(len(self)):
            arrival = self._take_oldest()
            if arrival.has_tracks and arrival is not self._newest[arrival.topic]:
                self._drop(arrival, _SHED)
            else:
                self._append(arrival)
