"""How well the fleet did, what it earned, and what that cost the batteries."""

from .ageing import Ageing, age
from .fairness import entropy_index, jain_index
from .score import score_pjm_2025

__all__ = ["Ageing", "age", "entropy_index", "jain_index", "score_pjm_2025"]
