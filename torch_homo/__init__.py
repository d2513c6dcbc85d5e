"""Differentiable 3D homogenization and microstructure design for PyTorch."""

from . import _moved, scans
from ._backend import BuildError, SlowPathWarning
from ._solver.options import Solver
from ._solver.report import AccuracyWarning, ConvergenceError, Report
from .design.cell import DesignCell
from .design.filters import density_filter, sensitivity_filter
from .design.interpolation import binarize, project, ramp, simp
from .design.objectives import (
    auxetic_objective,
    has_converged,
    log_poisson_objective,
    relaxed_poisson_objective,
)
from .design.optimize import Design, optimize
from .design.optimizers.mma import MMA
from .design.optimizers.oc import OC
from .design.options import Checkpoint, PaperRecipe, RecipeWarning, StagedRecipe
from .design.parametrizations.decoder import ConvolutionalDecoder
from .design.parametrizations.networks import CoordinateNetwork, roughness
from .design.parametrizations.starts import initial_density
from .design.result import DesignWarning
from .design.runs import Snapshot
from .design.symmetry import symmetrize
from .design.targets import isotropy_error, target_error
from .geometry.connectivity import Connectivity, connectivity
from .geometry.shapes import TPMS, StrutLattice
from .geometry.smooth_cell import ShapeResult, homogenize_shape
from .geometry.volume import ExactVolume, exact_volume
from .geometry.voxelizing import voxelize
from .io import load, save
from .io.matrix import load_matrix, save_matrix
from .io.mesh import save_mesh
from .materials import Anisotropic, Fluid, Isotropic, Orthotropic
from .physics.conduction import ConductivityHomogenizer, conductivity
from .physics.elasticity import Homogenizer, homogenize
from .physics.expansion import ThermoelasticHomogenizer, thermal_expansion
from .physics.local import LocalFields, local_fields
from .physics.orientation import Orientation
from .physics.strength import yield_strength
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
    voigt_reuss_hill,
    young_modulus,
    zener_ratio,
)
from .sweeps import Sweep, SweepRun, sweep

_moved.keep_released_names()

__version__ = "0.1.0"

__all__ = [
    "MMA",
    "OC",
    "TPMS",
    "AccuracyWarning",
    "Anisotropic",
    "BuildError",
    "Checkpoint",
    "ConductivityHomogenizer",
    "Connectivity",
    "ConvergenceError",
    "ConvolutionalDecoder",
    "CoordinateNetwork",
    "Design",
    "DesignCell",
    "DesignWarning",
    "ExactVolume",
    "Fluid",
    "Homogenizer",
    "Isotropic",
    "LocalFields",
    "Moduli",
    "Orientation",
    "Orthotropic",
    "PaperRecipe",
    "RecipeWarning",
    "Report",
    "ShapeResult",
    "SlowPathWarning",
    "Snapshot",
    "Solver",
    "StagedRecipe",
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
    "homogenize_shape",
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
    "scans",
    "sensitivity_filter",
    "shear_modulus",
    "simp",
    "sweep",
    "symmetrize",
    "target_error",
    "thermal_expansion",
    "universal_anisotropy",
    "voigt_bounds",
    "voigt_reuss_hill",
    "voxelize",
    "yield_strength",
    "young_modulus",
    "zener_ratio",
]
