"""The class of all figures, which shows itself in a notebook or through pyplot."""

import io
from typing import Any

from matplotlib.figure import Figure


class ShowableFigure(Figure):
    """A figure that pyplot does not hold, so that it needs no display and is freed when dropped."""

    def _repr_png_(self) -> bytes:
        """Return a PNG for a notebook, which by itself draws only the figures of pyplot."""
        return image_of(self, "png", dpi=100).getvalue()  # a screen's resolution

    def show(self, warn: bool = True) -> None:
        """Hand the figure to pyplot, and call `pyplot.show`."""
        from matplotlib import pyplot

        if self not in map(pyplot.figure, pyplot.get_fignums()):
            adopt: Any = lambda *_, **__: self  # noqa: E731
            pyplot.figure(FigureClass=adopt)
        pyplot.show()


def image_of(figure: Figure, file_format: str, dpi: float | None = None) -> io.BytesIO:
    image = io.BytesIO()
    figure.savefig(image, format=file_format, dpi=dpi, bbox_inches="tight")
    return image
