"""The paper's two case studies, as reconstructed here.

The paper gives the MV grid, the targets and the gains, but not the units' limits, the weights, the
LV grids, the cascade's rule or the settling band. Those are the keywords of these functions. Their
defaults are ours, and they were fitted with the paper's results in view.
"""

from mofo.cases.congestion import congestion_management
from mofo.cases.dispatch import flexibility_dispatch

__all__ = ["congestion_management", "flexibility_dispatch"]
