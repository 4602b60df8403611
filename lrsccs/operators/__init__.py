"""The matrices A_k that measure each frame."""

from ._adjoint import check_adjoint
from ._base import MeasurementOperator
from ._dense import DenseOperator
from ._fourier import FourierOperator
from ._gaussian import GaussianOperator
from ._hadamard import HadamardOperator
from ._mask import IdentityOperator, MaskOperator
from ._nonuniform import NonuniformFourierOperator

__all__ = [
    "DenseOperator",
    "FourierOperator",
    "GaussianOperator",
    "HadamardOperator",
    "IdentityOperator",
    "MaskOperator",
    "MeasurementOperator",
    "NonuniformFourierOperator",
    "check_adjoint",
]
