"""Former names."""  # SHIM

from .forward import Blocks as Blocks  # SHIM
