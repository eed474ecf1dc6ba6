"""One test for each of the paper's claims that holds here, and for each difference that we report."""

import functools

import pytest

from twt_verify._paper import experiments
from twt_verify._paper.experiments import contraction, depth, sweep
from twt_verify._paper.experiments.oscillators import WHOLE, WINDOWED, Cells, Network
