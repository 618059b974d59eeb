"""Any order of polls, setpoints, replays and power cuts, with a battery that does exactly as the guard says."""

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule, run_state_machine_as_test

from tests.support.fleet import info
from wattflock_agent.devices.driver import Reading
from wattflock_agent.safety import guard
from wattflock_agent.safety.guard import Drive, Guard
from wattflock_protocols import BadMessageError, Setpoint

CAPACITY_WH, RATING_W, RESERVE, LOAD_W, MAX_LEASE_S = 500, 2000, 0.3, 1500, 30.0


class GuardMachine(RuleBasedStateMachine):
    @initialize(soc=st.floats(0.29, 0.34), stepped=st.booleans(), spacing_s=st.sampled_from([0.0, 4.0]))
    def start(self, soc, stepped, spacing_s):
        unit = info(
            capacity_wh=CAPACITY_WH,
            max_charge_w=RATING_W,
            max_discharge_w=RATING_W,
            soc_min=RESERVE,
            device_class="stepped" if stepped else "continuous",
            command_spacing_s=spacing_s,
            max_lease_s=MAX_LEASE_S,
        )
        self.guard, self.stepped = Guard(unit, "boot"), stepped
        self.now, self.soc, self.grid_seen = 0.0, soc, True
        self.reported_at, self.sent = {}, []
        self.latest_lease_end = 0.0  # of any setpoint ever made: worked out here, apart from the guard
        self.poll(grid=True, readable=True)

    @rule(grid=st.sampled_from([True] * 9 + [False]), readable=st.sampled_from([True] * 4 + [False]))
    def poll(self, grid, readable):
        if readable:
            reading = Reading(soc=round(self.soc, 2), grid_present=grid, load_w=LOAD_W, charge_steps_w=(500,))
            self.guard.observe(reading, self.now)
            self.grid_seen = grid
        self.reported_at[self.guard.report(self.now)] = self.now

    @rule(
        power_w=st.sampled_from([-9000.0, -9000.0, -1500.0, -200.0, 0.0, 9000.0, None]),
        ttl_s=st.sampled_from([1.0, 10.0, 3600.0]),
        reserve_soc=st.sampled_from([None, 0.0, 0.32]),
        epoch=st.sampled_from([1, 1, 0, 2]),
        age=st.sampled_from([0, 0, 1, 5]),
    )
    def setpoint(self, age, **fields):
        answers = max(len(self.reported_at) - age, 1)
        self.sent.append(Setpoint(**fields, seq=len(self.sent), boot_id="boot", answers=answers))
        lease_end = self.reported_at[answers] + min(fields["ttl_s"], MAX_LEASE_S)
        self.latest_lease_end = max(self.latest_lease_end, lease_end)
        self.deliver(self.sent[-1])

    @precondition(lambda self: self.sent)
    @rule(which=st.integers(0, 99))
    def replay(self, which):
        self.deliver(self.sent[which % len(self.sent)])

    @rule(seconds=st.sampled_from([0.5, 2, 8, 40]), polling=st.booleans())
    def run(self, seconds, polling):
        for step in range(round(2 * seconds)):
            if polling and step % 4 == 0:
                self.poll(grid=True, readable=True)
            if isinstance(decision := self.guard.decide(self.now), Drive):
                power_w = -LOAD_W if self.stepped and decision.power_w < 0 else decision.power_w
                self.soc += (power_w * 0.95 if power_w > 0 else power_w / 0.95) * 0.5 / 3600 / CAPACITY_WH
                assert self.now < self.latest_lease_end, "past the lease"
                assert power_w >= 0 or self.soc >= RESERVE, "into the reserve"
                assert abs(power_w) <= RATING_W
                assert self.grid_seen
            self.now += 0.5

    def deliver(self, setpoint):
        try:
            self.guard.accept(setpoint, self.now)
        except BadMessageError:
            return


SETTINGS = settings(max_examples=150, stateful_step_count=30, report_multiple_bugs=False)


def test_no_sequence_breaches_the_reserve_or_the_lease():
    run_state_machine_as_test(GuardMachine, settings=SETTINGS)


def test_the_machine_finds_the_breach_if_the_soc_margin_is_wrong(monkeypatch):
    monkeypatch.setattr(guard, "SOC_MARGIN", -0.005)
    with pytest.raises(AssertionError, match="into the reserve"):
        run_state_machine_as_test(GuardMachine, settings=settings(SETTINGS, phases=["generate"]))
