"""The OpenDSS network: its nodes, DERs, power flow and sensitivities."""

from .gauges import Loading, Moving, Unbalance, losses_kw
from .model import Feeder
from .sensitivity import QUICK_SHARE, ac_sensitivity, branch_flow_sensitivity, too_large

__all__ = [
    "QUICK_SHARE",
    "Feeder",
    "Loading",
    "Moving",
    "Unbalance",
    "ac_sensitivity",
    "branch_flow_sensitivity",
    "losses_kw",
    "too_large",
]
