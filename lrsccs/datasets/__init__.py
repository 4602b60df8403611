"""Problems with a known answer, and sampling patterns."""

from ._mri import golden_angle_mask, radial_trajectory, simulate_coil_maps, variable_density_mask
from ._phantom import moving_phantom
from ._problems import Problem, make_problem
from ._uniform import uniform_mask

__all__ = [
    "Problem",
    "golden_angle_mask",
    "make_problem",
    "moving_phantom",
    "radial_trajectory",
    "simulate_coil_maps",
    "uniform_mask",
    "variable_density_mask",
]
