"""The kinds of compact matrix. A new kind is one file here, and its import below."""

from pympo.nn.formats.bands import Bands
from pympo.nn.formats.base import GaugeFixedFormat, WeightFormat
from pympo.nn.formats.dense import Dense
from pympo.nn.formats.gauge_fixed_mpo import GaugeFixedMPO
from pympo.nn.formats.low_rank import LowRank
from pympo.nn.formats.network_slice import NetworkSlice

__all__ = [
    "Bands",
    "Dense",
    "GaugeFixedFormat",
    "GaugeFixedMPO",
    "LowRank",
    "NetworkSlice",
    "WeightFormat",
]
