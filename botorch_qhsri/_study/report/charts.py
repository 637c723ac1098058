"""Small charts as inline SVG. Every text is escaped here."""

import html
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from botorch_qhsri._study.sheets.cells import printable

_WIDTH, _HEIGHT = 340, 250
_LEFT, _RIGHT, _TOP, _BOTTOM = 62, 326, 10, 205
_LETTER = 7  # the width of a tick's character, in a wide font
_MOST_LABELS, _LABEL_ROOM = 16, 14  # of categories along an axis, and the characters of one
_MOST_POINTS = 1500  # of one kind in one chart
_DECADES = 3  # positive values that span more get a log axis


def escaped(text: object) -> str:
    """`text` as HTML that shows it and does nothing else."""
    return html.escape(printable(str(text)))


@dataclass(frozen=True)
class Axis:
    """From `low` to `high`. With `log`, values are placed by their logarithms."""

    title: str
    low: float
    high: float
    log: bool = False
    labels: Sequence[tuple[float, str]] | None = None

    @classmethod
    def spanning(cls, title: str, values: np.ndarray, log: bool | None = None) -> "Axis":
        """The axis for these values."""
        values = values[np.isfinite(values)]
        low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
        return cls(
            title, low, high, low > 0 and (high / low > 10**_DECADES if log is None else log)
        )

    def place(self, values: np.ndarray, start: float, end: float) -> np.ndarray:
        """The coordinates of `values` between `start` and `end`."""
        scaled = np.log10 if self.log else lambda v: np.asarray(v) / 2  # so that none overflows
        low, high = scaled(self.low), scaled(self.high)
        share = (scaled(values) - low) / (high - low) if high > low else np.full(len(values), 0.5)
        return start + (end - start) * (0.04 + 0.92 * share)

    def ticks(self) -> Sequence[tuple[float, str]]:
        """A few round values with their labels."""
        if self.labels is not None:
            return self.labels[:: math.ceil(len(self.labels) / _MOST_LABELS)]
        span = self.high / 4 - self.low / 4
        if span < 1e-300:
            return [(self.low, f"{self.low:.4g}")]
        if self.log and self.high / self.low >= 100:
            first, last = math.ceil(math.log10(self.low)), math.floor(math.log10(self.high))
            powers = range(first, last + 1, math.ceil((last - first + 1) / 6))
            return [(10.0**p, f"{10.0**p:g}") for p in powers]
        if self.log and self.high / self.low >= 5:
            start = math.floor(math.log10(self.low))
            values = [float(f"{k}e{p}") for p in range(start, start + 3) for k in (1, 2, 5)]
            return [(value, f"{value:g}") for value in values if self.low <= value <= self.high]
        unit = 10.0 ** math.floor(math.log10(span))
        step = unit * min((1, 2, 5, 10), key=lambda k: abs(math.log(k * unit / span)))
        counts = range(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        return [(k * step, f"{k * step:.7g}") for k in counts]


@dataclass(frozen=True)
class Marks:
    """Points, or a line if `style` is "line", "guide" or "band": a class of the page's CSS."""

    x: np.ndarray
    y: np.ndarray
    style: str


def chart(x: Axis, y: Axis, layers: Sequence[Marks], caption: str = "") -> str:
    """A figure with `layers` drawn in order. A point whose `y` is NaN is a tick along the foot."""
    parts, left = [], max(_LEFT, 24 + _widest(y))
    for value, label in y.ticks():
        (at,) = y.place(np.array([value]), _BOTTOM, _TOP)
        parts.append(f'<path class="grid" d="M{left} {at:.1f}H{_RIGHT}"/>')
        parts.append(_text(left - 5, at + 4, label, "end", room=_LABEL_ROOM))
    places = x.place(np.array([value for value, _ in x.ticks()]), left, _RIGHT)
    room = min(np.diff(places).min(initial=_WIDTH), 2 * (_WIDTH - places.max(initial=0)) + _LETTER)
    is_crowded = _widest(x) + _LETTER > room
    height = _HEIGHT + is_crowded * round(0.7 * _widest(x))
    for at, (_, label) in zip(places, x.ticks(), strict=True):
        parts.append(f'<path class="grid" d="M{at:.1f} {_TOP}V{_BOTTOM}"/>')
        words = _text(at, _BOTTOM + 15, label, "end" if is_crowded else "middle", room=_LABEL_ROOM)
        slanted = f'<g transform="rotate(-45 {at:.1f} {_BOTTOM + 9})">{words}</g>'
        parts.append(slanted if is_crowded else words)
    for layer in layers:
        shown = np.flatnonzero(~np.isnan(layer.x))
        shown = shown[
            np.linspace(0, len(shown) - 1, min(len(shown), _MOST_POINTS)).round().astype(int)
        ]
        across = x.place(layer.x[shown], left, _RIGHT).tolist()
        up = y.place(layer.y[shown], _BOTTOM, _TOP).tolist()
        if layer.style in ("line", "guide", "band"):
            path = "M" + "L".join(f"{a:.1f} {b:.1f}" for a, b in zip(across, up, strict=True))
        else:
            path = "".join(
                f"M{a:.1f} {_BOTTOM}v-7" if math.isnan(b) else f"M{a:.1f} {b:.1f}h0"
                for a, b in zip(across, up, strict=True)
            )
        parts += [f'<path class="{layer.style}" d="{path}"/>'] if across else []
    parts.append(_text((left + _RIGHT) / 2, height - 10, x.title, style="title"))
    turned = _text(-(_TOP + _BOTTOM) / 2, 12, y.title, style="title", room=30)
    parts.append(f'<g transform="rotate(-90)">{turned}</g>')
    return _figure(parts, height, f"{y.title} against {x.title}", caption)


def bars(names: Sequence[str], shares: np.ndarray, caption: str) -> str:
    """A figure with a bar for each share between 0 and 1, the longest first."""
    parts = []
    for rank, j in enumerate(np.argsort(-shares, kind="stable").tolist()):
        top, length = 6 + 22 * rank, 155 * shares[j]
        parts.append(_text(140, top + 12, names[j], "end", room=20))
        parts.append(f'<rect class="bar" x="145" y="{top}" width="{length:.1f}" height="16"/>')
        parts.append(_text(150 + length, top + 12, f"{shares[j]:.0%}", "start"))
    return _figure(parts, 8 + 22 * len(names), caption, caption)


def _widest(axis: Axis) -> int:
    return _LETTER * min(max((len(label) for _, label in axis.ticks()), default=0), _LABEL_ROOM)


def _text(
    x: float, y: float, text: str, anchor: str = "middle", style: str = "tick", room: int = 44
) -> str:
    head = room // 2  # names often differ only at their ends
    shown = text if len(text) <= room else f"{text[:head]}\u2026{text[head + 1 - room :]}"
    whole = "" if shown == text else f"<title>{escaped(text)}</title>"
    place = f'x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}"'
    return f'<text class="{style}" {place}>{escaped(shown)}{whole}</text>'


def _figure(parts: Sequence[str], height: int, label: str, caption: str) -> str:
    opening = f'<svg viewBox="0 0 {_WIDTH} {height}" role="img" aria-label="{escaped(label)}">'
    below = f"<figcaption>{escaped(caption)}</figcaption>" if caption else ""
    return f"<figure>{opening}{''.join(parts)}</svg>{below}</figure>"
