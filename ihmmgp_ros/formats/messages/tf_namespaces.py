"""Finds the tf that belongs to a topic of tracks. Robots that share a graph reuse their frames' names."""

from collections.abc import Callable, Iterable, Iterator


def namespace_of(topic: str) -> str:
    """Return such as "/robot1", or "" for the root."""
    return topic.rpartition("/")[0]


def nearest_tf(topics: Iterable[str], name: str, is_present: Callable[[str], bool]) -> set[str]:
    """Return the tf topics of this name that are in these topics' namespaces, or nearest above them."""
    return {next(filter(is_present, _candidates(topic, name)), name) for topic in topics}


def _candidates(topic: str, name: str) -> Iterator[str]:
    while topic := namespace_of(topic):
        yield topic + name
