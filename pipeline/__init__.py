"""The code behind nightcast. The package `nightcast` exports its Python API."""

__version__ = "0.1.0"
