import pytest

from tests.support.fleet import info, telemetry
from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.telemetry.inbox import Inbox
from wattflock_protocols import BadMessageError, InForce
from wattflock_protocols.topics import Address

HOME = Address("street", "home")


@pytest.fixture
def inbox():
    inbox = Inbox()
    inbox.take_info(HOME, info())
    inbox.take_telemetry(HOME, telemetry(boot_id="old", seq=90).encode(), 0)
    inbox.take_telemetry(HOME, telemetry(boot_id="new", seq=5, soc=0.7).encode(), 1)
    return inbox


def soc_in_table(inbox):
    table = FleetTable()
    inbox.flush(table)
    return list(table.soc)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"seq": 5}, "out_of_order"),
        ({"seq": 4}, "out_of_order"),
        ({"boot_id": "old", "seq": 91}, "out_of_order"),
        ({"power_w": 85e6, "setpoint": InForce(power_w=0, epoch=0, seq=0, remaining_s=1)}, "out_of_range"),
    ],
)
def test_a_bad_report_changes_nothing(inbox, changes, reason):
    with pytest.raises(BadMessageError) as dropped:
        inbox.take_telemetry(HOME, telemetry(**{"boot_id": "new", "seq": 6, "soc": 0.1} | changes).encode(), 2)
    assert dropped.value.reason == reason
    assert soc_in_table(inbox) == [0.7]


def test_a_stray_boot_id_does_not_shut_a_unit_out(inbox):
    inbox.take_telemetry(HOME, telemetry(boot_id="old", seq=95, soc=0.3).encode(), 7)
    assert soc_in_table(inbox) == [0.3]


def test_a_unit_is_its_group_and_its_id(inbox):
    namesake = Address("lane", "home")
    with pytest.raises(BadMessageError, match="no info"):
        inbox.take_telemetry(namesake, telemetry().encode(), 2)
    inbox.take_info(namesake, info())
    inbox.take_telemetry(namesake, telemetry(soc=0.2).encode(), 2)
    assert soc_in_table(inbox) == [0.7, 0.2]


@pytest.mark.parametrize("classes", [["stepped"], ["stepped", "continuous"], ["monitor", "stepped"]])
def test_a_report_does_not_count_for_a_class_that_the_unit_takes_after_it(inbox, classes):
    for device_class in classes:
        inbox.take_info(HOME, info(device_class=device_class))
    inbox.flush(table := FleetTable())
    assert not table.online(1).any()
