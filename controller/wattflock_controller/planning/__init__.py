"""Schedules that earn the most."""

from ._arbitrage import ArbitragePlan, plan_arbitrage
from ._battery import Battery

__all__ = ["ArbitragePlan", "Battery", "plan_arbitrage"]
