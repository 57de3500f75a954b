"""What the gallery's scripts share: their command line, and the figure that they draw on."""

from argparse import ArgumentParser
from collections.abc import Callable, Sequence

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes


def run(example: Callable[[bool, Sequence[Axes]], None], description: str | None, panels: int = 2) -> None:
    parser = ArgumentParser(description=description)
    parser.add_argument("--small", action="store_true", help="solve a smaller instance")
    parser.add_argument("--save", metavar="FILE", help="write the picture to this file instead of showing it")
    arguments = parser.parse_args()
    figure, axes = pyplot.subplots(1, panels, figsize=(10, 3.8), layout="constrained")
    example(arguments.small, axes)
    if arguments.save:
        figure.savefig(arguments.save, dpi=85)
    else:
        pyplot.show()


def show_pictures(
    axes: Sequence[Axes], first: dict[str, np.ndarray], scored: dict[str, np.ndarray], original: np.ndarray
) -> None:
    """One picture a panel. The `scored` ones are titled with their signal-to-noise ratio, which is printed too."""
    from skimage.metrics import peak_signal_noise_ratio

    pictures = dict(first)
    for name, picture in scored.items():
        title = f"{name}: {peak_signal_noise_ratio(original, picture, data_range=1):.1f} dB"
        pictures[title] = picture
        print(title)
    for panel, (title, picture) in zip(axes, pictures.items()):
        panel.imshow(picture, cmap="gray", vmin=0, vmax=1)
        panel.set(title=title, xticks=[], yticks=[])
