"""The local geometry of a colour image, and the diffusions and shock filter of Tschumperlé and Deriche."""

from ctv_torch.flows.evolution import evolve
from ctv_torch.flows.structure import Structure, edges, structure_tensor

__all__ = ["Structure", "edges", "evolve", "structure_tensor"]
