"""The compression methods. A new one is a file here, and its place in `METHODS`."""

from pympo.compression.methods.base import Candidate, Method
from pympo.compression.methods.gptq import GPTQ
from pympo.compression.methods.low_rank import PlainFactors, TruncatedSVD
from pympo.compression.methods.mpo import AlternatingLeastSquares, StatedLayout
from pympo.compression.methods.offered import OfferedByFormats
from pympo.compression.methods.product_quantisation import ProductQuantisation
from pympo.compression.methods.rounded_low_rank import RoundedSVD
from pympo.compression.methods.same_structure import RoundingAlone

METHODS: list[type[Method]] = [
    TruncatedSVD,
    PlainFactors,
    AlternatingLeastSquares,
    StatedLayout,
    GPTQ,
    RoundedSVD,
    ProductQuantisation,
    RoundingAlone,
    OfferedByFormats,
]

__all__ = ["METHODS", "Candidate", "Method"]
