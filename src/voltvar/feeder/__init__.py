"""The OpenDSS network: its nodes, DERs, power flow and sensitivities."""
