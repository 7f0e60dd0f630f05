"""The kinds of compact matrix. A new kind is one file here, and its import below."""

from pympo.nn.forms.bands import Bands
from pympo.nn.forms.chain import Chain
from pympo.nn.forms.dense import Dense
from pympo.nn.forms.form import Form, GaugedForm
from pympo.nn.forms.low_rank import LowRank
from pympo.nn.forms.slice import Slice

__all__ = ["Bands", "Chain", "Dense", "Form", "GaugedForm", "LowRank", "Slice"]
