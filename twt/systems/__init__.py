"""The example systems and their trained weights."""

from ._hodgkin_huxley import hodgkin_huxley
from ._linear import linear_network
from ._surrogates import surrogate
from ._van_der_pol import van_der_pol

__all__ = ["hodgkin_huxley", "linear_network", "surrogate", "van_der_pol"]
