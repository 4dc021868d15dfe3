"""Raw data of a Pulseq run, completed from the folder that `spinline plan` wrote."""

from gadgets.plan.applying import apply_plan
from gadgets.plan.folder import Plan

__all__ = ["Plan", "apply_plan"]
