"""Schedules that earn the most."""

from .arbitrage import ArbitragePlan, plan_arbitrage
from .battery import Battery

__all__ = ["ArbitragePlan", "Battery", "plan_arbitrage"]
