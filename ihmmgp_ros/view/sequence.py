"""The sequence of a run's patterns, and the figures that follow from it."""

from collections.abc import Container, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints
from ihmmgp_ros.traffic.results import NO_PATTERN, Forecast

_MAIN_HORIZON = 10.0  # s


@dataclass(frozen=True)
class Stays:
    """s stays. A stay is a run of consecutive frames in one pattern, ended by a change to another.

    Attributes:
        pattern_ids: (s,) the pattern that held.
        next_ids: (s,) the one that followed.
        durations: (s,) in seconds. NaN where the episode began with the stay, so that its start is unknown.
    """

    pattern_ids: Ints
    next_ids: Ints
    durations: Floats


@dataclass(frozen=True)
class ForecastAccuracy:
    """The accuracy of the pattern forecast at h horizons. NaN where no episode was that long.

    Attributes:
        horizons: (h,) in seconds, ascending.
        cases: (h,) the number of forecasts that could be checked.
        forecast: (h,) the accuracy of the forecast's likeliest pattern.
        no_change: (h,) the accuracy of predicting the current pattern.
        most_frequent: (h,) the accuracy of predicting the site's most frequent pattern.
    """

    horizons: Floats
    cases: Floats
    forecast: Floats
    no_change: Floats
    most_frequent: Floats

    @property
    def main_row(self) -> int:
        """That of the horizon to quote."""
        return int(np.abs(self.horizons - _MAIN_HORIZON).argmin())


@dataclass(frozen=True)
class PatternSequence:
    """The f frames that showed a site, in order. Each visit is an episode.

    Time counts frames, so it skips the gaps between episodes.

    Attributes:
        pattern_ids: (f,), like `starts_episode` and `novelty`.
        horizons: (h,) of the forecast, in seconds.
        forecast_ids: (f, h) the likeliest pattern in each frame's forecast, at each horizon.
    """

    frame_duration: float
    pattern_ids: Ints
    starts_episode: Bools
    novelty: Floats
    horizons: Floats
    forecast_ids: Ints

    @property
    def duration(self) -> float:
        """In seconds."""
        return len(self.pattern_ids) * self.frame_duration

    @property
    def visits(self) -> int:
        """The number of episodes."""
        return int(self.starts_episode[1:].sum()) + 1

    @cached_property
    def shares(self) -> dict[int, float]:
        """Each pattern's share of the frames, the most frequent first."""
        pattern_ids, counts = np.unique(self.pattern_ids[self.pattern_ids != NO_PATTERN], return_counts=True)
        order = np.argsort(-counts, kind="stable")
        return {int(pattern_ids[row]): float(counts[row] / len(self.pattern_ids)) for row in order}

    def cycle(self, count: int, among: Container[int] | None = None) -> list[int]:
        """Return the most frequent patterns, each followed by its usual successor: a signal's own order."""
        eligible = [pattern_id for pattern_id in self.shares if among is None or pattern_id in among]
        remaining = eligible[:count]
        ordered = remaining[:1]
        while remaining := [pattern_id for pattern_id in remaining if pattern_id not in ordered]:
            following = self.stays.next_ids[self.stays.pattern_ids == ordered[-1]]
            ordered.append(max(remaining, key=lambda pattern_id: np.count_nonzero(following == pattern_id)))
        return ordered

    @cached_property
    def stays(self) -> Stays:
        """The stays that ended within their episode."""
        ids, starts_episode = self.pattern_ids, self.starts_episode
        firsts = np.flatnonzero(starts_episode | (np.diff(ids, prepend=NO_PATTERN - 1) != 0))
        firsts, ends = firsts[:-1], firsts[1:]
        is_cut = starts_episode[firsts] | (firsts == 0) | (ids[firsts - 1] == NO_PATTERN)
        durations = np.where(is_cut, np.nan, (ends - firsts) * self.frame_duration)
        followed = ~starts_episode[ends] & (ids[firsts] != NO_PATTERN)
        return Stays(ids[firsts][followed], ids[ends][followed], durations[followed])


def forecast_accuracy(histories: Sequence[PatternSequence]) -> ForecastAccuracy:
    """Compare each forecast, at one or more sites, with the pattern of the frame at its horizon."""
    horizons = histories[0].horizons
    counts = np.zeros((4, len(horizons)))  # the cases, and how many each of three guesses got right
    for history in histories:
        ids, episodes = history.pattern_ids, np.cumsum(history.starts_episode)
        for column, horizon in enumerate(horizons):
            lead = max(round(horizon / history.frame_duration), 1)
            now = np.flatnonzero((episodes[:-lead] == episodes[lead:]) & (ids[:-lead] != NO_PATTERN))
            guesses = (history.forecast_ids[now, column], ids[now], next(iter(history.shares), NO_PATTERN))
            counts[:, column] += [len(now), *(np.sum(guess == ids[now + lead]) for guess in guesses)]
    cases, *right = counts[:, np.argsort(horizons)]
    return ForecastAccuracy(np.sort(horizons), cases, *right / np.where(cases, cases, np.nan))


def likeliest(forecast: Forecast) -> list[tuple[int, float]]:
    """Return each horizon's likeliest pattern, which may be one not seen so far, and its probability."""
    choices = [*forecast.pattern_ids.tolist(), NO_PATTERN]
    rows = np.column_stack([forecast.probabilities, forecast.new_pattern_probabilities]).tolist()
    return [(choices[row.index(max(row))], max(row)) for row in rows]
