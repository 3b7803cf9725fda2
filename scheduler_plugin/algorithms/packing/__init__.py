"""Online mixed packing and covering, and online facility location with congestion.

From Azar, Bhaskar, Fleischer and Panigrahi, "Online Mixed Packing and Covering", and from Bhaskar and Fleischer's
earlier paper of that title. `locate` is our own, for an input that is known whole.
"""

from scheduler_plugin.algorithms.packing.assign import FractionalSumLocation, SumLocation
from scheduler_plugin.algorithms.packing.bounds import location_bound, mixed_bound
from scheduler_plugin.algorithms.packing.facilities import FacilityProblem, Location
from scheduler_plugin.algorithms.packing.location import FractionalLocation, OnlineLocation
from scheduler_plugin.algorithms.packing.mixed import MixedSolver, SparseRow
from scheduler_plugin.algorithms.packing.offline import locate

__all__ = [
    "FacilityProblem",
    "FractionalLocation",
    "FractionalSumLocation",
    "Location",
    "MixedSolver",
    "OnlineLocation",
    "SparseRow",
    "SumLocation",
    "locate",
    "location_bound",
    "mixed_bound",
]
