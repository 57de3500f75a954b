"""What the gallery's scripts share: their command line, and the figure that they draw on."""

from argparse import ArgumentParser
from collections.abc import Callable, Sequence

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
