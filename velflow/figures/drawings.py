"""The pictures of a page: described on the driver, and drawn as PNG by the workers."""

from __future__ import annotations

import importlib.metadata
import io
import threading
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from dask.tokenize import tokenize
from numpy.typing import NDArray

from velflow.figures.worker_calls import Call, results_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from matplotlib.image import AxesImage

# Matplotlib's settings and caches are shared by a process's threads.
_MATPLOTLIB = threading.Lock()


class Picture:
    """The figure that `draw` makes, under a caption of several parts.

    `draw` is a `partial` of a module-level function. It holds all that it shows, in memory.
    """

    def __init__(self, draw: Callable[[], Figure], *caption: str) -> None:
        self.draw, self.caption = draw, " · ".join(filter(None, caption))

    def __dask_tokenize__(self) -> Any:
        return tokenize(self.draw), importlib.metadata.version("matplotlib")


def drawn(pictures: Sequence[Picture]) -> list[bytes]:
    """Each picture as a PNG."""
    calls = [Call(f"The picture {x.caption}".strip(), _draw, [x]) for x in pictures]
    return list(results_of(calls, "drawing"))


def _draw(picture: Picture) -> bytes:
    with _MATPLOTLIB:
        import matplotlib

        with matplotlib.rc_context():
            matplotlib.rcdefaults()  # a worker's own settings must not show
            pixels = pixels_of(picture.draw())
    from PIL import Image

    png = io.BytesIO()
    Image.fromarray(pixels).convert("RGB").save(png, "png", compress_level=3)
    return png.getvalue()


def pixels_of(figure: Figure) -> NDArray[np.uint8]:
    """(row, column, RGBA). `savefig` would lay the figure out and draw it twice."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(figure)
    if layout := figure.get_layout_engine():
        layout.execute(figure)
        figure.set_layout_engine("none")
    for axes in figure.axes:
        for image in axes.images:
            if image.get_interpolation() != "nearest":
                _fit_to_pixels(image)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())


def _fit_to_pixels(image: AxesImage) -> None:
    """Pillow filters one axis at a time, which is several times as fast as Matplotlib's way."""
    from PIL import Image

    box = image.get_window_extent()
    size = max(round(abs(box.width)), 1), max(round(abs(box.height)), 1)
    values: NDArray[Any] = np.ma.asarray(image.get_array()).filled(np.nan)
    image.set_data(np.asarray(Image.fromarray(values).resize(size, Image.Resampling.BILINEAR)))
    image.set_interpolation("nearest")
