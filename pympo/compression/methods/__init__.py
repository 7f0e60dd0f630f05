"""The compression methods. A new one is a file here, and its place in `METHODS`."""

from pympo.compression.methods.base import Candidate, Method
from pympo.compression.methods.low_rank import TruncatedSVD
from pympo.compression.methods.mpo import AlternatingLeastSquares

METHODS: list[type[Method]] = [TruncatedSVD, AlternatingLeastSquares]

__all__ = ["METHODS", "Candidate", "Method"]
