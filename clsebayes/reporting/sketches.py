"""Plain panels of lines and dots, as a Matplotlib figure or, by the hundred, as small PNG images.

Matplotlib takes some tenths of a second to lay out and render a figure. Drawing the same panels
straight into an image of 16 colours takes about a hundredth, and a tenth of the bytes.
"""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from PIL import Image, ImageColor, ImageDraw, ImageFont

from clsebayes.reporting.figures import COLOURS, grid, literal

PALE = "#cccccc"
# The first eight colours run from white to black, for the edges of letters.
_PALETTE = (*("#" + f"{round(255 - 255 * k / 7):02x}" * 3 for k in range(8)), *COLOURS[:7], PALE)
_BLACK = 7
# An image and its plotting area in pixels, at 150 to the inch.
_WIDTH, _HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 500, 440, 88, 484, 40, 380
_TYPE = 18


@dataclass(frozen=True, eq=False)
class Layer:
    """A line for each row of `x` and `y`, broken at NaN, or a dot for each value."""

    x: ArrayLike
    y: ArrayLike
    colour: str
    label: str = ""
    mark: Literal["line", "heavy", "dot", "speck"] = "line"

    @property
    def path(self) -> NDArray[np.float64]:
        """All points on (x or y, point), with NaN after each row."""
        rows = np.array(np.broadcast_arrays(*np.atleast_2d(self.x, self.y)), dtype=float)
        return np.concatenate([rows, np.full((*rows.shape[:2], 1), np.nan)], axis=2).reshape(2, -1)


@dataclass(frozen=True)
class Scale:
    """An axis. Without `limits` it spans the data."""

    label: str
    limits: tuple[float, float] | None = None
    log: bool = False


@dataclass(frozen=True, eq=False)
class Panel:
    """Layers on two axes, with a legend above."""

    layers: Sequence[Layer]
    x: Scale
    y: Scale


def as_figure(panels: Sequence[Panel], title: str) -> Any:
    """Return the panels as a new Matplotlib figure."""
    styles: dict[str, dict[str, Any]] = {
        "line": {"linewidth": 0.6},
        "heavy": {"linewidth": 1.5},
        "dot": {"linestyle": "", "marker": ".", "markersize": 4},
        "speck": {"linestyle": "", "marker": ".", "markersize": 2},
    }
    figure, axes = grid(len(panels), size=(3.5, 3.2))
    figure.suptitle(literal(title), fontsize=11)
    for axis, panel in zip(axes, panels, strict=True):
        for layer, path in _drawn(panel):
            axis.plot(*path, color=layer.colour, label=layer.label, **styles[layer.mark])
        for name, scale in (("x", panel.x), ("y", panel.y)):
            kind = "log" if scale.log else "linear"
            axis.set(**{f"{name}scale": kind, f"{name}label": scale.label})
            axis.set(**{f"{name}lim": scale.limits} if scale.limits else {})
        if labels := axis.get_legend_handles_labels()[1]:
            place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": len(labels)}
            axis.legend(frameon=False, fontsize=8, columnspacing=0.8, handlelength=1, **place)
    return figure


def as_images(panels: Sequence[Panel], title: str) -> tuple[list[bytes], bytes]:
    """Return a PNG image of each panel, and one of them all under the title."""
    images, band = [_image(panel) for panel in panels], 2 * _TYPE
    whole = Image.new("L", (_WIDTH * len(images), _HEIGHT + band))
    _write(whole, title, whole.width / 2, band / 2)
    for at, image in enumerate(images):
        whole.paste(image, (at * _WIDTH, band))
    return [_png(image) for image in images], _png(whole)


def _drawn(panel: Panel) -> list[tuple[Layer, NDArray[np.float64]]]:
    paths = [(layer, layer.path) for layer in panel.layers]
    return [(layer, path) for layer, path in paths if np.isfinite(path).all(axis=0).any()]


def _image(panel: Panel) -> Image.Image:
    drawn = _drawn(panel)
    width, height = _RIGHT - _LEFT, _BOTTOM - _TOP
    points = np.hstack([np.empty((2, 0)), *(path for _, path in drawn)])
    across, up = _Ruler(panel.x, points[0], width), _Ruler(panel.y, points[1], height)
    area, image = Image.new("L", (width, height)), Image.new("L", (_WIDTH, _HEIGHT))
    for layer, (x, y) in drawn:
        _mark(area, layer, np.column_stack([across.place(x), height - up.place(y)]))
    image.paste(area, (_LEFT, _TOP))

    pen = ImageDraw.Draw(image)
    pen.line([(_LEFT, _TOP), (_LEFT, _BOTTOM), (_RIGHT, _BOTTOM)], _BLACK)
    for at, text in across.ticks():
        pen.line([(_LEFT + at, _BOTTOM), (_LEFT + at, _BOTTOM + 5)], _BLACK)
        _write(image, text, _LEFT + at, _BOTTOM + 18)
    for at, text in up.ticks():
        pen.line([(_LEFT - 5, _BOTTOM - at), (_LEFT, _BOTTOM - at)], _BLACK)
        _write(image, text, _LEFT - 8 - _letters(text).width / 2, _BOTTOM - at)
    _write(image, panel.x.label, _LEFT + width / 2, _HEIGHT - 16)
    _write(image, panel.y.label, 11, _TOP + height / 2, turned=True)

    keyed = [(layer, _letters(layer.label).width) for layer, _ in drawn if layer.label]
    left = min(_LEFT, _WIDTH - sum(size + 30 for _, size in keyed))
    for layer, size in keyed:
        ends = [0, 14] if layer.mark in ("line", "heavy") else [7]
        _mark(image, layer, np.array([(left + each, _TOP / 2) for each in ends]))
        _write(image, layer.label, left + 19 + size / 2, _TOP / 2)
        left += size + 30
    return image


def _mark(image: Image.Image, layer: Layer, points: NDArray[np.float64]) -> None:
    pen, colour = ImageDraw.Draw(image), _PALETTE.index(layer.colour)
    seen = np.isfinite(points).all(axis=1)
    pixels = points[seen].clip(-1e5, 1e5).round().astype(int)
    if layer.mark in ("dot", "speck"):
        radius = 2 if layer.mark == "dot" else 1
        disc = np.argwhere(np.ones((2 * radius + 1,) * 2)) - radius
        disc = disc[(disc**2).sum(axis=1) <= radius**2 + 1]
        pen.point((pixels[:, None] + disc).ravel().tolist(), colour)
        return
    for run in np.split(pixels, np.flatnonzero(np.diff(np.flatnonzero(seen)) > 1) + 1):
        pen.line(run.ravel().tolist(), colour, 3 if layer.mark == "heavy" else 1)


class _Ruler:
    """Turns the values on an axis into pixels from its start."""

    def __init__(self, scale: Scale, values: NDArray[np.float64], length: int) -> None:
        self.log, self.length = scale.log, length
        ends = self._linear(np.asarray(scale.limits or values))
        ends = ends[np.isfinite(ends)]
        low, high = (ends.min(), ends.max()) if len(ends) else (0.0, 1.0)
        margin = 0.05 * ((high - low) * (scale.limits is None) if high > low else abs(low) or 1)
        self.low, self.high = low - margin, high + margin

    def place(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        return (self._linear(values) - self.low) / (self.high - self.low) * self.length

    def ticks(self) -> list[tuple[int, str]]:
        """Return the places and the labels of up to six round values."""
        least = (self.high - self.low) / 6
        steps = 10 ** np.floor(np.log10(least)) * np.array([1, 2, 5, 10])
        step = np.ceil(least) if self.log else steps[steps >= least][0]
        values = step * np.arange(np.ceil(self.low / step), np.floor(self.high / step) + 1) + 0.0
        if self.log and len(values) < 2:
            values = np.log10(np.outer(10 ** (np.floor(self.low) + np.arange(3)), [1, 2, 5]))
            values = values[(values >= self.low) & (values <= self.high)]
        values = 10**values if self.log else values
        texts = [f"{each:g}".replace("e+0", "e").replace("e-0", "e-") for each in values]
        return list(zip(self.place(values).round().astype(int).tolist(), texts, strict=True))

    def _linear(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.log10(np.where(values > 0, values, np.nan)) if self.log else values


def _write(image: Image.Image, text: str, x: float, y: float, turned: bool = False) -> None:
    """Centre a line of text on a point, as far as the image allows."""
    letters = _letters(text).transpose(Image.Transpose.ROTATE_90) if turned else _letters(text)
    left = max(min(round(x - letters.width / 2), image.width - letters.width), 0)
    image.paste(letters, (left, round(y - letters.height / 2)))


@lru_cache(maxsize=1024)
def _letters(text: str) -> Image.Image:
    text = " ".join(text.split())
    image = Image.new("L", (int(_font().getlength(text)) + 1, _TYPE + 4))
    ImageDraw.Draw(image).text((0, 0), text, _BLACK, _font())
    return image


@cache
def _font() -> ImageFont.FreeTypeFont:
    import matplotlib

    return ImageFont.truetype(f"{matplotlib.get_data_path()}/fonts/ttf/DejaVuSans.ttf", _TYPE)


def _png(image: Image.Image) -> bytes:
    image, content = image.copy(), io.BytesIO()
    image.putpalette([part for colour in _PALETTE for part in ImageColor.getrgb(colour)])
    image.save(content, "png", bits=4, compress_level=3)
    return content.getvalue()
