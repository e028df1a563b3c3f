"""Whole figures for the jobs. What is drawn on their axes is in `jaxdyn.plots`."""

import io
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdyn import plots
from jaxdyn.drives.drive import Drive

_STYLES: dict[str, dict[str, object]] = {
    "best": {"color": "C0"},
    "best constant": {"color": "C1", "ls": "--", "lw": 1.2},
    "filtered": {"color": "C4", "lw": 1.2},
}


def panels(
    rows: int = 1,
    columns: int = 1,
    height: float = 3.8,
    *,
    sharex: bool = False,
    sharey: bool = False,
) -> tuple[Figure, np.ndarray]:
    """A figure and its axes, as a flat array."""
    figure = Figure((5.4 * columns + 0.8, height * rows + 0.2), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, sharex=sharex, sharey=sharey).ravel()
    for ax in axes:
        ax.grid(alpha=0.25)
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def png(figure: Figure, kind: str = "png") -> bytes:
    """The figure as the content of a file of this kind, with no date or version in it."""
    buffer = io.BytesIO()
    metadata = {"png": {"Software": None}, "pdf": {"CreationDate": None}, "svg": {"Date": None}}
    figure.savefig(buffer, format=kind, dpi=130, metadata=metadata[kind])
    return buffer.getvalue()


def named(ax: Axes, name: str) -> None:
    """Label the axis with a control's name, which is text, whatever dollar signs it holds."""
    ax.set_ylabel(f"{name}(t)", parse_math=False)


def drive_plot(drives: Mapping[str, Drive], names: Sequence[str], bounds: np.ndarray) -> Figure:
    """The first controls of the best drive and of those beside it, with their bounds."""
    figure, axes = panels(min(len(names), 12), height=3.2 if len(names) == 1 else 1.8, sharex=True)
    for i, ax in enumerate(axes):
        for name, drive in drives.items():
            plots.drive(drive, ax, control=i, label=name, **_STYLES[name])
        for bound, label in zip(bounds[i], ("bounds", None), strict=True):
            ax.axhline(bound, color="grey", ls=":", lw=1, label=label)
        named(ax, names[i])
        ax.label_outer()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure
