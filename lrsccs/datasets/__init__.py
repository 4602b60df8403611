"""Problems with a known answer, and sampling patterns."""

from ._problems import Problem, make_problem
from ._uniform import uniform_mask

__all__ = ["Problem", "make_problem", "uniform_mask"]
