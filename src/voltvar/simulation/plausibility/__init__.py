"""Whether a model can be believed: against voltages from elsewhere, and on its own."""

from .nominal import doubt_regulators, doubt_voltages
from .reference import Agreement, compare_with_reference

__all__ = ["Agreement", "compare_with_reference", "doubt_regulators", "doubt_voltages"]
