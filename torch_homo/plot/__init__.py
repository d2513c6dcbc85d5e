"""Pictures and the HTML report. They need no display and no GPU."""

from .cell import render, save_picture
from .charts import convergence_figure, save_convergence, save_young_modulus, young_modulus_figure
from .report import save_report

__all__ = [
    "convergence_figure",
    "render",
    "save_convergence",
    "save_picture",
    "save_report",
    "save_young_modulus",
    "young_modulus_figure",
]
