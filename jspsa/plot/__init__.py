"""Figures of runs, fits and studies. Each function draws on `ax`, or on a new figure, and returns the Matplotlib axis.

Parameters go by the names in `Result.names`. Names and labels are drawn as plain text. Matplotlib comes with the `plot`
extra, and is imported only when a figure is drawn.
"""

from jspsa.plot._fit import fit
from jspsa.plot._histories import convergence, paths
from jspsa.plot._scores import heatmap, histogram
from jspsa.plot._slices import slices

__all__ = ["convergence", "fit", "heatmap", "histogram", "paths", "slices"]
