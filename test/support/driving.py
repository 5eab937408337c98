"""Scripted drivers, and the paths that a pipeline gives them. A point is a complex number, x + iy."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ihmmgp_ros.traffic import TrackBatch

AT_5S = 10
"""The index of that horizon in a path."""


class Track(NamedTuple):
    """A row for each sample."""

    stamps_ns: np.ndarray
    ids: np.ndarray
    positions: np.ndarray
    velocities: np.ndarray
    is_vehicle: np.ndarray


class TrackPaths(NamedTuple):
    """One track's (m,) confidences, and its (m, s) points."""

    confidences: np.ndarray
    points: np.ndarray


def as_points(pairs):
    return np.array(pairs, float, order="C").view(complex)[..., 0]


def as_pairs(points):
    return np.stack([np.real(points), np.imag(points)], axis=-1)


def assert_about(offsets, expected):
    """The network expects drivers to vary, so a scripted one's path is right to a tenth of its way."""
    np.testing.assert_allclose(offsets, expected, rtol=0.1, atol=0.05)


def drive(name, start, duration, place, *, rate=10, is_vehicle=True):
    """Sample a track. `place` maps the seconds since `start` to points."""
    seconds = np.arange(round(duration * rate)) / rate
    velocities = (place(seconds + 1e-3) - place(seconds - 1e-3)) / 2e-3
    return Track(
        np.rint((start + seconds) * 1e9).astype(np.int64),
        np.full(len(seconds), str(name)),
        as_pairs(place(seconds)),
        as_pairs(velocities),
        np.full(len(seconds), is_vehicle),
    )


def straight(seconds):
    """East at 8 m/s, through the origin after 6 s."""
    return 8.0 * (seconds - 6) + 0j


def left_turn(seconds):
    """As `straight` up to the origin, and then round a quarter circle of 15 m to go north."""
    along = straight(seconds).real
    arc = along.clip(0, 7.5 * np.pi)
    return np.minimum(along, 0) + 15j * (1 - np.exp(1j * arc / 15)) + 1j * (np.maximum(along, 0) - arc)


def waits_then_goes(wait):
    """Brake to a stop at the origin in 4 s, and leave eastward at 2 m/s^2 after `wait` more."""
    return lambda seconds: np.maximum(seconds - 4 - wait, 0) ** 2 - np.maximum(4 - seconds, 0) ** 2 + 0j


def platoon(routes, *, start=0, rate=2):
    """Cars 6 s apart, and one more called "me" that is last seen one sample before it has driven for 3 s."""
    starts = start + 6 * np.arange(len(routes))
    cars = [drive(at, at, 12, route, rate=rate) for at, route in zip(starts, routes, strict=True)]
    return [*cars, drive("me", starts[-1] + 12, 3, routes[0], rate=rate)]


def batches_of(tracks, *, noise=0.0):
    """Cut tracks into a tracker's messages. `noise` scales a tracker's 0.1 m and 0.2 m/s."""
    samples = Track(*map(np.concatenate, zip(*tracks, strict=True)))
    jitter = noise * np.random.default_rng(0).normal(size=(2, len(samples.ids), 2))
    samples.positions[:] += 0.1 * jitter[0]
    samples.velocities[:] += 0.2 * jitter[1]
    order = np.argsort(samples.stamps_ns, kind="stable")
    stamps, firsts = np.unique(samples.stamps_ns[order], return_index=True)
    return [
        TrackBatch(stamp, *(column[rows] for column in samples[1:]))
        for stamp, rows in zip(stamps.tolist(), np.split(order, firsts[1:]), strict=True)
    ]


def with_values(batches, **by_name):
    """Set per-track fields, each from a mapping of ids, with the key "" for all the others."""
    return [
        replace(
            batch,
            is_vehicle=None,
            **{field: [own.get(name, own[""]) for name in batch.ids] for field, own in by_name.items()},
        )
        for batch in batches
    ]


def watch(pipeline, batches):
    """Push the batches with paths off, which is quicker, and return the paths of the last frame."""
    pipeline.with_paths = False
    for batch in batches:
        pipeline.push(batch)
    pipeline.with_paths = True
    return pipeline.flush()[-1].paths


def paths_of(paths, name="me"):
    rows = paths.track_ids == name
    return TrackPaths(paths.confidences[rows], as_points(paths.positions[rows]))


def first_path(paths, name="me"):
    return paths_of(paths, name).points[0]
