"""A Pyomo model, edits and all, behind the pipeline's interface, for either solver."""

from bcdse_opt.backends.modelled.backend import ModelBackend

__all__ = ["ModelBackend"]
