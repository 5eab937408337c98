"""Offline: gathers the snippets of some ground, and now and then tries them on traffic that came later."""

from collections import deque
from collections.abc import Mapping

import numpy as np

from ihmmgp_ros.records import Records, join
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.prediction.experiences import EXPERIENCE
from ihmmgp_ros.traffic.prediction.index.penalties import Penalties
from ihmmgp_ros.traffic.prediction.index.snippet_index import SnippetIndex
from ihmmgp_ros.traffic.prediction.kinematics import TIMES
from ihmmgp_ros.traffic.prediction.modes import MODE
from ihmmgp_ros.traffic.prediction.neighbours import Neighbours
from ihmmgp_ros.traffic.sites.forecast.pattern_history import PatternHistory
from ihmmgp_ros.traffic.tracks import to_nanoseconds

_FUTURE_NS = to_nanoseconds(TIMES[-1])
_MOST_WAITING = 256  # frames


class Practice:
    """The search is the dear part of a path, and needs only this ground. The habits learn from it later."""

    def __init__(self, snippets: Records, parameters: Parameters) -> None:
        self._frame_duration = parameters.frame_duration
        self._memory = SnippetIndex()
        self._memory.add(snippets)
        self._waiting: deque[tuple[int, Records]] = deque()
        self._experiences, self._guesses = [np.zeros(0, EXPERIENCE)], [np.zeros(0, MODE)]

    def add(
        self, end_ns: int, snippets: Records, experiences: Records, histories: Mapping[int, PatternHistory]
    ) -> None:
        """Take a frame's snippets, and guess the outcomes of its experiences, given the histories in view."""
        if len(experiences) or len(self._waiting) > _MOST_WAITING:
            self._store(end_ns - _FUTURE_NS)  # later ones would give the outcome away
        if len(experiences):
            rows = np.arange(len(experiences))
            penalties = Penalties.at_present(histories, self._frame_duration)
            modes = Neighbours.search(self._memory, experiences, rows, penalties).modes(experiences)
            self._experiences.append(experiences)
            self._guesses.append(modes.take(np.searchsorted(modes["row"], rows)))
        snippets["frame"] = 0
        for site_id, history in histories.items():
            snippets["frame"][snippets["site"] == site_id] = history.frame_count
        self._waiting.append((end_ns, snippets))

    def end_passage(self) -> None:
        """Let the next frames draw on all so far."""
        if self._waiting:
            self._store(self._waiting[-1][0])

    def tiles(self) -> list[Records]:
        """Return each tile's snippets, without a copy."""
        return list(self._memory.to_arrays().values())

    def finish(self) -> tuple[Records, Records]:
        """Return the experiences, and the most confident mode of each."""
        return join(*self._experiences), join(*self._guesses)

    def _store(self, until_ns: int) -> None:
        due = []
        while self._waiting and self._waiting[0][0] <= until_ns:
            due.append(self._waiting.popleft()[1])
        if due:
            self._memory.add(join(*due))
