"""The SunSpec points that the driver uses, under the standard's own names.

`Model701.W` is the point W of model 701. `Model701.InvSt_FAULT` is the symbol FAULT of the point InvSt: a value of an
enumeration, or the number of a bit in a bit field. A test compares every entry with pysunspec2's model files.
"""

from typing import NamedTuple

from wattflock_protocols.registers import NumberType


class Point(NamedTuple):
    """A number in a model. Both offsets count registers from the model's ID register."""

    offset: int
    kind: NumberType
    scale_factor_at: int | None = None


class TextPoint(NamedTuple):
    """A string in a model, which is `size` registers long."""

    offset: int
    size: int


class Group(NamedTuple):
    """A group of points that repeats to the end of its model. The table gives the points of the first instance."""

    offset: int
    size: int


class AlarmBit:
    """Bit numbers that are the same in `Alrm` of model 701 and in `Evt1` of the older inverter models."""

    GROUND_FAULT = 0
    DC_OVER_VOLT = 1
    AC_DISCONNECT = 2
    GRID_DISCONNECT = 4
    OVER_TEMP = 7
    AC_UNDER_VOLT = 11
    HW_TEST_FAILURE = 15


class Model1:
    """The device's manufacturer, model, firmware version and serial number."""

    id = 1
    Mn = TextPoint(2, size=16)
    Md = TextPoint(18, size=16)
    Vr = TextPoint(42, size=8)
    SN = TextPoint(50, size=16)


class Model101:
    """A single-phase inverter that reports scaled integers."""

    id = 101
    PhVphA = Point(10, "u16", scale_factor_at=13)
    W = Point(14, "s16", scale_factor_at=15)
    Hz = Point(16, "u16", scale_factor_at=17)
    St = Point(38, "u16")
    St_FAULT = 7
    Evt1 = Point(40, "u32")


class Model102(Model101):
    """A split-phase inverter that reports scaled integers."""

    id = 102


class Model103(Model101):
    """A three-phase inverter that reports scaled integers."""

    id = 103


class Model111:
    """A single-phase inverter that reports floats."""

    id = 111
    PhVphA = Point(16, "f32")
    W = Point(22, "f32")
    Hz = Point(24, "f32")
    St = Point(48, "u16")
    St_FAULT = 7
    Evt1 = Point(50, "u32")


class Model112(Model111):
    """A split-phase inverter that reports floats."""

    id = 112


class Model113(Model111):
    """A three-phase inverter that reports floats."""

    id = 113


class Model121:
    """An older inverter's basic settings."""

    id = 121
    WMax = Point(2, "u16", scale_factor_at=22)


class Model123:
    """An older inverter's immediate controls. The driver only reads its limit on the AC output."""

    id = 123
    WMaxLimPct = Point(5, "u16", scale_factor_at=23)
    WMaxLim_Ena = Point(9, "u16")
    WMaxLim_Ena_ENABLED = 1


class Model124:
    """Basic storage controls: limits on the rates of charge and discharge."""

    id = 124
    WChaMax = Point(2, "u16", scale_factor_at=18)
    StorCtl_Mod = Point(5, "u16")
    StorCtl_Mod_CHARGE = 0
    StorCtl_Mod_DISCHARGE = 1
    ChaState = Point(8, "u16", scale_factor_at=22)
    InBatV = Point(10, "u16", scale_factor_at=24)
    OutWRte = Point(12, "s16", scale_factor_at=25)
    InWRte = Point(13, "s16", scale_factor_at=25)
    InOutWRte_RvrtTms = Point(15, "u16")
    ChaGriSet = Point(17, "u16")
    ChaGriSet_GRID = 1


class Model160:
    """An inverter's DC inputs. The group `module` repeats for each input, and `IDStr` is the input's label."""

    id = 160
    Module = Group(10, size=20)
    Module_IDStr = TextPoint(11, size=8)
    Module_DCW = Point(21, "u16", scale_factor_at=4)


class Model201:
    """A single-phase meter that reports scaled integers. Models 202 to 204, for more phases, have the same points."""

    id = 201
    PhV = Point(7, "s16", scale_factor_at=15)
    PhVphA = Point(8, "s16", scale_factor_at=15)
    PPV = Point(11, "s16", scale_factor_at=15)
    Hz = Point(16, "s16", scale_factor_at=17)
    W = Point(18, "s16", scale_factor_at=22)


class Model211:
    """A single-phase meter that reports floats. Models 212 to 214, for more phases, have the same points."""

    id = 211
    PhV = Point(10, "f32")
    PhVphA = Point(12, "f32")
    PPV = Point(18, "f32")
    Hz = Point(26, "f32")
    W = Point(28, "f32")


class Model701:
    """An inverter's AC measurements."""

    id = 701
    InvSt = Point(4, "u16")
    InvSt_FAULT = 6
    ConnSt = Point(5, "u16")
    ConnSt_DISCONNECTED = 0
    Alrm = Point(6, "u32")
    DERMode = Point(8, "u32")
    DERMode_GRID_FORMING = 1
    W = Point(10, "s16", scale_factor_at=116)
    LNV = Point(16, "u16", scale_factor_at=114)
    Hz = Point(17, "u32", scale_factor_at=115)


class Model702:
    """An inverter's ratings, whose names end in `Rtg`, and the settings that may lower them."""

    id = 702
    WMaxRtg = Point(2, "u16", scale_factor_at=45)
    WChaRteMaxRtg = Point(10, "u16", scale_factor_at=45)
    WDisChaRteMaxRtg = Point(11, "u16", scale_factor_at=45)
    WMax = Point(26, "u16", scale_factor_at=45)
    WChaRteMax = Point(34, "u16", scale_factor_at=45)
    WDisChaRteMax = Point(35, "u16", scale_factor_at=45)


class Model704:
    """An inverter's AC controls: a limit on its output, a power setpoint, and what follows when the timer ends."""

    id = 704
    WMaxLimPctEna = Point(14, "u16")
    WMaxLimPctEna_ENABLED = 1
    WMaxLimPct = Point(15, "u16", scale_factor_at=54)
    WSetEna = Point(22, "u16")
    WSetEna_DISABLED = 0
    WSetEna_ENABLED = 1
    WSetMod = Point(23, "u16")
    WSetMod_W_MAX_PCT = 0
    WSetMod_WATTS = 1
    WSet = Point(24, "s32", scale_factor_at=55)
    WSetRvrt = Point(26, "s32", scale_factor_at=55)
    WSetPct = Point(28, "s16", scale_factor_at=56)
    WSetPctRvrt = Point(29, "s16", scale_factor_at=56)
    WSetEnaRvrt = Point(30, "u16")
    WSetEnaRvrt_DISABLED = 0
    WSetRvrtTms = Point(31, "u32")


class Model713:
    """The capacity and the state of an inverter's storage."""

    id = 713
    WHRtg = Point(2, "u16", scale_factor_at=7)
    SoC = Point(4, "u16", scale_factor_at=8)
    Sta = Point(6, "u16")
    Sta_ERROR = 2


class Model714:
    """An inverter's DC ports. The group `Prt` repeats for each port."""

    id = 714
    Prt = Group(20, size=25)
    Prt_PrtTyp = Point(20, "u16")
    Prt_PrtTyp_PV = 0
    Prt_DCW = Point(32, "s16", scale_factor_at=17)


class Model715:
    """Who may control an inverter."""

    id = 715
    LocRemCtl = Point(2, "u16")
    LocRemCtl_LOCAL = 1


class Model802:
    """A battery's ratings and DC measurements."""

    id = 802
    WHRtg = Point(3, "u16", scale_factor_at=53)
    WChaRteMax = Point(4, "u16", scale_factor_at=54)
    WDisChaRteMax = Point(5, "u16", scale_factor_at=54)
    SoC = Point(11, "u16", scale_factor_at=56)
    State = Point(22, "u16")
    State_FAULT = 99
    V = Point(34, "u16", scale_factor_at=59)
    W = Point(47, "s16", scale_factor_at=63)
