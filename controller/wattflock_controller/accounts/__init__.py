"""How well the fleet did."""

from ._fairness import jain_index
from ._score import score_pjm_2025

__all__ = ["jain_index", "score_pjm_2025"]
