"""pandapower networks and SimBench grids, written as OpenDSS models.

pandapower and simbench are optional, and are imported only when a network is read.
"""

from .model import MASTER, REFERENCE, ConvertedModel, convert
from .reading import read_pandapower, read_simbench

__all__ = ["MASTER", "REFERENCE", "ConvertedModel", "convert", "read_pandapower", "read_simbench"]
