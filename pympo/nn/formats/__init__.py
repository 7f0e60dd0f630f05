"""The ways to hold a matrix. A new format is one file here, and its import below."""

from pympo.nn.formats.adapted import Adapted as Adapted
from pympo.nn.formats.bands import Bands as Bands
from pympo.nn.formats.base import GaugeFixedFormat as GaugeFixedFormat
from pympo.nn.formats.base import MPOFormat as MPOFormat
from pympo.nn.formats.base import WeightFormat as WeightFormat
from pympo.nn.formats.codebook import Codebook as Codebook
from pympo.nn.formats.dense import Dense as Dense
from pympo.nn.formats.factored import Factored as Factored
from pympo.nn.formats.gauge_fixed_mpo import GaugeFixedMPO as GaugeFixedMPO
from pympo.nn.formats.low_rank import LowRank as LowRank
from pympo.nn.formats.mpo import PlainCores as PlainCores
from pympo.nn.formats.network_slice import NetworkSlice as NetworkSlice
from pympo.nn.formats.quantised import Quantised as Quantised
from pympo.nn.formats.rounded_mpo import RoundedMPO as RoundedMPO
