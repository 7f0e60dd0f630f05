"""The kinds of compact matrix. A new kind is one file here, and its import below."""

from pympo.nn.formats.bands import Bands
from pympo.nn.formats.base import GaugeFixedFormat, WeightFormat
from pympo.nn.formats.codebook import Codebook
from pympo.nn.formats.dense import Dense
from pympo.nn.formats.factored import Factored
from pympo.nn.formats.gauge_fixed_mpo import GaugeFixedMPO
from pympo.nn.formats.low_rank import LowRank
from pympo.nn.formats.network_slice import NetworkSlice
from pympo.nn.formats.quantised import Quantised

__all__ = [
    "Bands",
    "Codebook",
    "Dense",
    "Factored",
    "GaugeFixedFormat",
    "GaugeFixedMPO",
    "LowRank",
    "NetworkSlice",
    "Quantised",
    "WeightFormat",
]
