"""Differentiable 3D homogenization and microstructure design for PyTorch."""

from .backend import BuildError, SlowPathWarning
from .conduction import ConductivityHomogenizer, conductivity
from .design.filters import density_filter, sensitivity_filter
from .design.interpolation import binarize, project, ramp, simp
from .design.mma import MMA
from .design.networks import CoordinateNetwork, roughness
from .design.objectives import (
    auxetic_objective,
    has_converged,
    log_poisson_objective,
    relaxed_poisson_objective,
)
from .design.oc import OC
from .design.optimize import Design, optimize
from .design.result import DesignWarning
from .design.runs import Snapshot
from .design.shapes import TPMS, StrutLattice
from .design.starts import initial_density
from .design.symmetry import symmetrize
from .design.targets import isotropy_error, target_error
from .design.volume import ExactVolume, exact_volume
from .expansion import ThermoelasticHomogenizer, thermal_expansion
from .homogenization import Homogenizer, homogenize
from .io import load, save
from .io.matrix import load_matrix, save_matrix
from .io.mesh import save_mesh
from .local import LocalFields, local_fields
from .materials import Anisotropic, Isotropic, Orthotropic
from .pieces import Connectivity, connectivity
from .plot import save_convergence, save_picture, save_report, save_young_modulus
from .properties import (
    Moduli,
    bulk_modulus,
    convert_stiffness,
    engineering_constants,
    hashin_shtrikman_bounds,
    hashin_shtrikman_bulk,
    poisson_ratio,
    shear_modulus,
    universal_anisotropy,
    voigt_bounds,
    young_modulus,
    zener_ratio,
)
from .solver.options import Solver
from .solver.report import ConvergenceError, Report
from .sweeps import Sweep, SweepRun, sweep

__version__ = "0.1.0"

__all__ = [
    "MMA",
    "OC",
    "TPMS",
    "Anisotropic",
    "BuildError",
    "ConductivityHomogenizer",
    "Connectivity",
    "ConvergenceError",
    "CoordinateNetwork",
    "Design",
    "DesignWarning",
    "ExactVolume",
    "Homogenizer",
    "Isotropic",
    "LocalFields",
    "Moduli",
    "Orthotropic",
    "Report",
    "SlowPathWarning",
    "Snapshot",
    "Solver",
    "StrutLattice",
    "Sweep",
    "SweepRun",
    "ThermoelasticHomogenizer",
    "auxetic_objective",
    "binarize",
    "bulk_modulus",
    "conductivity",
    "connectivity",
    "convert_stiffness",
    "density_filter",
    "engineering_constants",
    "exact_volume",
    "has_converged",
    "hashin_shtrikman_bounds",
    "hashin_shtrikman_bulk",
    "homogenize",
    "initial_density",
    "isotropy_error",
    "load",
    "load_matrix",
    "local_fields",
    "log_poisson_objective",
    "optimize",
    "poisson_ratio",
    "project",
    "ramp",
    "relaxed_poisson_objective",
    "roughness",
    "save",
    "save_convergence",
    "save_matrix",
    "save_mesh",
    "save_picture",
    "save_report",
    "save_young_modulus",
    "sensitivity_filter",
    "shear_modulus",
    "simp",
    "sweep",
    "symmetrize",
    "target_error",
    "thermal_expansion",
    "universal_anisotropy",
    "voigt_bounds",
    "young_modulus",
    "zener_ratio",
]
