"""Former names."""  # SHIM

from .._base.numerics import SPENT as SPENT  # SHIM
from .forward import select_forward as select_forward  # SHIM
from .forward import select_once as select_once  # SHIM
from .linalg import leading_directions as leading_directions  # SHIM
from .linalg import pvalue_given as pvalue_given  # SHIM
from .linalg import unit_rows as unit_rows  # SHIM
