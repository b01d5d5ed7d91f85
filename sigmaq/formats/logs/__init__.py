"""Converters from cluster logs and benchmark instances to workloads."""

from sigmaq.formats.logs.conversion import Conversion, convert
from sigmaq.formats.logs.log import Options

__all__ = ["Conversion", "Options", "convert"]
