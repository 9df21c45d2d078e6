"""Finds what makes a figure hard to read: texts that collide, and panels that are not named."""

from itertools import combinations

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text


def drawn_texts(figure):
    """Return each text that is really drawn, with its box. Ticks out of range are not."""
    found, draw = {}, Text.draw

    def record(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text().strip():
            found[id(text)] = text.get_text(), Text.get_window_extent(text, renderer)

    FigureCanvasAgg(figure)
    Text.draw = record
    try:
        figure.draw_without_rendering()
    finally:
        Text.draw = draw
    return list(found.values())


def collisions(figure):
    """Return the pairs of texts that overlap by more than the pixel or two of their margins."""
    texts = [(words, box.padded(-1.5)) for words, box in drawn_texts(figure)]
    return [(a, b) for (a, one), (b, other) in combinations(texts, 2) if one.overlaps(other)]


def has_title(axes):
    return any(axes.get_title(side) for side in ("left", "center", "right"))


def faults(figure):
    """Return a line for each collision, and for each panel that does not say what it shows."""
    found = [f"{a!r} collides with {b!r}" for a, b in collisions(figure)]
    panels = [axes for axes in figure.axes if axes.get_label() != "<colorbar>" and axes.has_data()]
    if not (figure.get_suptitle() or any(map(has_title, panels))):
        found.append("the figure has no title")
    labels = [axes.get_ylabel() for axes in panels]
    for number, (axes, label) in enumerate(zip(panels, labels, strict=True)):
        if len(panels) > 1 and not has_title(axes) and (not label or labels.count(label) > 1):
            found.append(f"panel {number} has neither a title nor a label of its own")
    return found
