"""The two halves of learning paths, for workers that each see only one recording or one site."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from typing import TypeVar

from ihmmgp_ros.arrays import Ints, Records, join, recast
from ihmmgp_ros.traffic.frames import Frame
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.paths.index import SnippetIndex
from ihmmgp_ros.traffic.paths.penalties import Penalties
from ihmmgp_ros.traffic.paths.predictor import RECALLED_SAMPLE
from ihmmgp_ros.traffic.paths.recall import recall
from ihmmgp_ros.traffic.paths.samples import OUTCOME_NS, SampleQueue, new_history, record_moments
from ihmmgp_ros.traffic.paths.situations import describe_lights, situations
from ihmmgp_ros.traffic.paths.snippets import make_snippets
from ihmmgp_ros.traffic.paths.surroundings import describe_surroundings
from ihmmgp_ros.traffic.signals.in_view import SignalsInView
from ihmmgp_ros.traffic.sites.known_site import KnownSite

_MOST_WAITING_FRAMES = 256

_Tag = TypeVar("_Tag")


def with_samples(
    frames: Iterable[tuple[Frame, Ints, _Tag]], parameters: Parameters
) -> Iterator[tuple[_Tag, Records]]:
    """Yield each validated frame's tag with its training samples, once their outcomes are known.

    A frame comes with the (n,) site that each of its tracks is near.
    """
    history = new_history(parameters)
    queue, waiting = SampleQueue(parameters, history), deque[tuple[_Tag, int]]()

    def complete(samples: Records) -> Iterator[tuple[_Tag, Records]]:
        while waiting and waiting[0][1] <= len(samples):
            tag, count = waiting.popleft()
            yield tag, samples[:count]
            samples = samples[count:]

    for frame, site_ids, tag in frames:
        if frame.starts_episode:
            yield from complete(queue.pop_all())
        history.add(frame)
        yield from complete(queue.pop_due(frame))
        rows = queue.select(frame) if parameters.path_horizon else ()
        if len(rows):
            tracks = situations(frame.road_users, frame.statuses, frame.ego)
            others = describe_surroundings(tracks, frame.ego)
            queue.push(queue.samples(frame, tracks, others, site_ids).take(rows))
        waiting.append((tag, len(rows)))
    yield from complete(queue.pop_all())


class SiteIndexer:
    """Indexes a site's samples as late as a pipeline would, and searches for those that train the network.

    Attributes:
        samples: Those that are to train, by frame, with what the snippets before each recall.
    """

    def __init__(self, index: SnippetIndex, frame_duration: float) -> None:
        self.index, self._frame_duration = index, frame_duration
        self.samples: list[Records] = []
        self._waiting: deque[tuple[int, Records]] = deque()

    def add(self, samples: Records, end_ns: int, site: KnownSite | None, *, trains: bool) -> None:
        """Take a frame's samples, and the site if it is in view and has learned from that frame."""
        histories = {site.site_id: site.model.history} if site else {}
        record_moments(samples, histories)
        if trains and len(samples):
            if site:
                describe_lights(samples, SignalsInView([site.model.signals.latest], end_ns))
            self.index_until(end_ns - OUTCOME_NS)
            penalties = Penalties.at_present(histories, self._frame_duration)
            self.samples.append(
                recast(samples, RECALLED_SAMPLE, snippets=recall(self.index, samples, penalties))
            )
        elif len(self._waiting) > _MOST_WAITING_FRAMES:
            self.index_until(end_ns - OUTCOME_NS)
        self._waiting.append((end_ns, samples))

    def index_until(self, end_ns: float = math.inf) -> None:
        """Add the snippets of the frames up to a time."""
        due = []
        while self._waiting and self._waiting[0][0] <= end_ns:
            due.append(self._waiting.popleft())
        if due:
            self.index.add(make_snippets(join(*(samples for _, samples in due))), due[-1][0])
