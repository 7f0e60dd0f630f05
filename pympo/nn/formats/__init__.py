"""The ways to hold a matrix. A new format is one file here, and its import below."""

from pympo.nn.formats.bands import Bands
from pympo.nn.formats.base import GaugeFixedFormat, MPOFormat, WeightFormat
from pympo.nn.formats.codebook import Codebook
from pympo.nn.formats.dense import Dense
from pympo.nn.formats.factored import Factored
from pympo.nn.formats.gauge_fixed_mpo import GaugeFixedMPO
from pympo.nn.formats.low_rank import LowRank
from pympo.nn.formats.mpo import MPO
from pympo.nn.formats.network_slice import NetworkSlice
from pympo.nn.formats.quantised import Quantised

__all__ = [
    "MPO",
    "Bands",
    "Codebook",
    "Dense",
    "Factored",
    "GaugeFixedFormat",
    "GaugeFixedMPO",
    "LowRank",
    "MPOFormat",
    "NetworkSlice",
    "Quantised",
    "WeightFormat",
]
