"""Why the decision gave a unit its setpoint. The control room puts these into words."""

from enum import IntEnum


class Reason(IntEnum):
    NO_TARGET = 0
    NOT_OFFERED = 1  # it is silent, out of service, or held back by its agent
    NO_BASELINE = 2
    NO_PART = 3  # the target has none for its group or transformer
    FOR_GRID = 4  # a rating or a raised reserve needs it
    WAITS_TO_RECHARGE = 5
    SHARE = 6
    COMMAND_SPACING = 7
    # Of stepped units.
    AT_LEVEL = 8
    NOT_NEEDED = 9
    MUST_HOLD = 10
    CANNOT_CARRY = 11
    CANNOT_CHARGE = 12
    NEAR_RAISED_RESERVE = 13
    NO_WRITE_BUDGET = 14
    FLASH_SPARED = 15  # the continuous units can regulate alone
