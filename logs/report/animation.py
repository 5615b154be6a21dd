"""The flight from above, as a GIF."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from PIL import Image

from logs.errors import LogError
from logs.output import replacing
from logs.report import style
from logs.report.data import Report, Scene
from logs.report.scene import bounds, draw_moment, set_stage

_FRAME_SECONDS = 0.08
_MOST_FRAMES = 400  # a longer flight plays faster
_TRAIL_SECONDS = 2.0


def write_animation(report: Report, path: Path) -> None:
    if report.scene is None:
        raise LogError(f"{path}: the log holds no positions, so there is nothing to animate")
    with replacing(path) as file, style.styled():
        pictures = list(_pictures(report, report.scene))
        pictures[0].save(
            file,
            "GIF",
            save_all=True,
            append_images=pictures[1:],
            duration=round(1000 * _FRAME_SECONDS),
            loop=0,
        )


def _pictures(report: Report, scene: Scene) -> Iterator[Image.Image]:
    """The axes are drawn once, and only what moves is drawn over them."""
    low, high = view = bounds(scene)
    figure = style.new_figure(1.1 + 5.6 * (high[1] - low[1]) / (high[0] - low[0]), 6.4)
    canvas, axes = FigureCanvasAgg(figure), figure.subplots()
    set_stage(axes, scene, view)
    style.drone_legend(figure, report.names, columns=3)
    title = axes.set_title(" ")
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    speed = max(1, math.ceil((scene.t[-1] - scene.t[0]) / (_FRAME_SECONDS * _MOST_FRAMES)))
    for t in np.arange(scene.t[0], scene.t[-1] + 1e-9, speed * _FRAME_SECONDS):
        canvas.restore_region(background)
        phase = next((phase.label for phase in reversed(report.phases) if phase.start <= t), "")
        title.set_text(f"t = {t:z.1f} s   {phase}" + (f"   ({speed}× speed)" if speed > 1 else ""))
        moving: list[Artist] = [axes.add_collection(_trails(scene, t), autolim=False)]
        for artist in moving + draw_moment(axes, scene, t):
            axes.draw_artist(artist)
            artist.remove()
        axes.draw_artist(title)
        picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        yield picture.quantize(255, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)


def _trails(scene: Scene, t: float) -> LineCollection:
    start, end = np.searchsorted(scene.t, [t - _TRAIL_SECONDS, t])
    trails = scene.position[start : end : max(1, (end - start) // 40), :, :2].swapaxes(0, 1)
    return LineCollection(list(trails), colors=style.drone_colours(len(trails)), linewidths=1.2, alpha=0.6)
