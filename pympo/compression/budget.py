"""A budget in parameters."""

from math import floor
from numbers import Integral

from pympo.errors import InputError


def budget_in_parameters(budget: float, model_size: int) -> int:
    """A whole number is a count, and a float up to 1 is a fraction of the model."""
    if not isinstance(budget, Integral) and 0 < budget <= 1:
        return floor(float(budget) * model_size)
    if not (budget >= 1 and float(budget).is_integer()):
        raise InputError(
            f"A budget is a number of parameters or a fraction of the model, not {budget!r}."
        )
    return int(budget)
