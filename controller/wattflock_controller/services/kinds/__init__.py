"""The kinds of program, one file each. A line here adds a kind to the API and to the control room's form."""

# ruff: noqa: I001, F401  (the order is that of the form)
from .fixed import FixedService
from .regulation import RegulationService
from .schedule import ScheduleService
from .arbitrage import ArbitrageService
from .peak import PeakService
from .feeder import FeederService
from .groups import GroupsService
