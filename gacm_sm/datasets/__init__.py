"""Example data, and a simulator for benchmarks and power studies."""

from gacm_sm.datasets._loaders import load_1000g, load_nhanes, load_obesity
from gacm_sm.datasets._simulate import simulate
from gacm_sm.datasets._study import Study, Truth

__all__ = ["Study", "Truth", "load_1000g", "load_nhanes", "load_obesity", "simulate"]
