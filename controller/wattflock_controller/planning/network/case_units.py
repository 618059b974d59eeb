"""Which of a MATPOWER case's numbers are in kW or in ohms, and not in MATPOWER's own MW and per unit."""

import logging
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from wattflock_protocols import InputError

_log = logging.getLogger(__name__)

# The statements with which MATPOWER's distribution cases convert themselves, without their spaces and commas.
_FROM_KW = re.compile(r"(mpc\.bus\(:\[PDQD\]\))=\1\.?(/(1e\+?0?3|1000)|\*(1e-0?3|0?\.001));?", re.IGNORECASE)
_FROM_OHMS = re.compile(r"(mpc\.branch\(:\[BR_RBR_X\]\))=\1\.?/\(?[a-z][^;]*;?", re.IGNORECASE)


class CaseUnits(NamedTuple):
    """What the user says of a case."""

    loads_in_kw: bool = False
    impedances_in_ohms: bool = False
    kw_and_ohms: bool = False  # both, unless the case's own code converts only one


def units_to_convert(path: Path, stated: CaseUnits, statements: Mapping[int, str]) -> tuple[bool, bool]:
    """Whether the loads are in kW, and whether the impedances are in ohms.

    `statements` has the code that changes the case's matrices, by its line. Each must be a conversion that was stated.
    """
    coded_kw = False
    coded_ohms = False
    for line, statement in statements.items():
        compact = re.sub(r"[\s,]", "", statement)
        if _FROM_KW.fullmatch(compact):
            coded_kw = True
        elif _FROM_OHMS.fullmatch(compact):
            coded_ohms = True
        else:
            raise InputError(
                f"{path}, line {line}: this changes the case with code, which is not run. Save the result with savecase"
            )
    if stated.kw_and_ohms and not statements:
        return True, True
    kw = stated.loads_in_kw or (stated.kw_and_ohms and coded_kw)
    ohms = stated.impedances_in_ohms or (stated.kw_and_ohms and coded_ohms)
    if (coded_kw and not kw) or (coded_ohms and not ohms):
        flag = "--kw-and-ohms" if coded_kw and coded_ohms else "--loads-in-kw" if coded_kw else "--impedances-in-ohms"
        raise InputError(
            f"{path}, line {min(statements)}: this converts the case's units with code, which is not run. Give {flag}"
        )
    if stated.kw_and_ohms and not ohms:
        _log.warning("%s: its code converts only the loads from kW, so the impedances are read as per unit", path)
    if stated.kw_and_ohms and not kw:
        _log.warning("%s: its code converts only the impedances from ohms, so the loads are read as MW", path)
    return kw, ohms
