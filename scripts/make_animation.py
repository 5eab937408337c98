"""Draws the README's animation: one signal cycle of the simulated intersection, after ten minutes of it."""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from PIL import Image

from ihmmgp_ros.arrays import as_pairs
from ihmmgp_ros.traffic import FrameResult, Pipeline
from ihmmgp_ros.traffic.simulation import simulate
from ihmmgp_ros.view import colours, shapes
from ihmmgp_ros.view.rviz import road_users
from ihmmgp_ros.view.rviz.markers import describe

LEARNING, SHOWN = 600, 70  # s
SPEED_UP, COLOURS = 5, 48
REACH, SIDE, MARGIN, DPI = 46.0, 4.6, 3.4, 100  # m, inches, inches and pixels
POINTS_A_METRE = SIDE * 72 / (2 * REACH)
KEY = [
    (
        "Patterns",
        colours.speed_colours(np.array([0.5]))[0],
        "Arrows show where traffic now flows,\nand red spots where it queues.",
    ),
    ("Paths", colours.PATH, "Each vehicle's next 8 s, fainter\nas they are less likely."),
    ("Lights", colours.GO, "Go or stop in each lane, and the\nseconds until that changes."),
]


def draw_traffic(
    axes: Axes, result: FrameResult, pipeline: Pipeline, bodies: road_users.VehicleBodies
) -> None:
    """Draw the shapes that RViz gets."""
    field, frame, signals = pipeline.field(), result.frame, result.signals

    def lines(own: shapes.Shapes, width: float, **look: object) -> None:
        points = width * field.spacing * POINTS_A_METRE
        axes.add_collection(LineCollection(own.corners, colors=own.colours, linewidths=points, **look))

    def triangles(corners: np.ndarray, tints: np.ndarray, zorder: int) -> None:
        own = PolyCollection(corners.reshape(-1, 3, 2), facecolors=tints.repeat(2, axis=0), antialiased=False)
        axes.add_collection(own).set_zorder(zorder)

    road = shapes.road_strokes([pipeline.field(each) for each in pipeline.filter.pattern_ids])
    lines(road, shapes.ROAD_WIDTH, zorder=0)
    spots, size = shapes.queue_spots(field), shapes.SPOT_SIZE * field.spacing * POINTS_A_METRE
    axes.scatter(*spots.corners[:, 0].T, s=size**2, c=spots.colours, linewidths=0, zorder=1)
    arrows = shapes.flow_arrows(field, pipeline.parameters)
    triangles(arrows.corners, arrows.colours, 2)
    lines(
        road_users.path_segments(result.paths, field.spacing, frame.heights), road_users.PATH_WIDTH, zorder=3
    )
    lines(bodies.of(frame, field.spacing, frame.heights), road_users.VEHICLE_WIDTH, zorder=4, capstyle="butt")
    triangles(shapes.line_bars(signals.lines), colours.signal_colours(signals.go), 5)
    places = as_pairs(shapes.past_lines(signals.lines, shapes.BAR_DISTANCE))
    for place, seconds in zip(
        places, np.where(signals.go > 0.5, signals.until_stop, signals.until_go), strict=True
    ):
        if np.isfinite(seconds):
            axes.text(
                *place, f"{seconds:.0f}", size=7, ha="center", va="center", color=colours.GROUND, zorder=6
            )


def draw_key(figure: Figure, result: FrameResult, pipeline: Pipeline) -> None:
    """Name the current pattern, and say what the shapes mean."""
    left, tint = (SIDE + 0.2) / (SIDE + MARGIN), colours.pattern_colours(pipeline.filter.pattern_ids)
    text = describe(result.state, result.forecast)
    figure.text(left, 0.95, text, color=tint[result.state.pattern_id], size=13, weight="bold", va="top")
    for row, (name, colour, meaning) in enumerate(KEY):
        figure.text(left, 0.72 - 0.19 * row, name, color=colour, size=13, weight="bold")
        figure.text(left, 0.70 - 0.19 * row, meaning, color="white", size=10.5, va="top")
    source = f"Learned from the white tracks alone.\nSimulated traffic, at {SPEED_UP} times its speed."
    figure.text(left, 0.04, source, color=colours.OTHER_ROAD_USER, size=10)


def pictures() -> Iterator[Image.Image]:
    """Yield one for each frame."""
    pipeline = Pipeline()
    bodies = road_users.VehicleBodies(pipeline.parameters.standing_speed)
    for result in pipeline.run(simulate(LEARNING + SHOWN)):
        pipeline.with_paths = result.frame.end_ns > (LEARNING - 1) * 1e9
        if result.frame.end_ns <= LEARNING * 1e9:
            bodies.of(result.frame, 1, result.frame.heights)  # it remembers which way a waiting car faces
            continue
        canvas = FigureCanvasAgg(Figure((SIDE + MARGIN, SIDE), DPI, facecolor=colours.GROUND))
        axes = canvas.figure.add_axes((0, 0, SIDE / (SIDE + MARGIN), 1))
        draw_traffic(axes, result, pipeline, bodies)
        axes.set(xlim=(-REACH, REACH), ylim=(-REACH, REACH))
        axes.set_axis_off()
        draw_key(canvas.figure, result, pipeline)
        canvas.draw()
        yield Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def main(path: Path) -> None:
    """Write a GIF, with one palette so that what stays still costs nothing."""
    frames = list(pictures())
    palette = Image.fromarray(np.vstack(frames[::10])).quantize(COLOURS, Image.Quantize.MAXCOVERAGE)
    first, *others = (each.quantize(palette=palette, dither=Image.Dither.NONE) for each in frames)
    first.save(path, save_all=True, append_images=others, duration=500 // SPEED_UP, loop=0, optimize=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
