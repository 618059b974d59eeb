# Prometheus rules, for a scrape job named wattflock. A page wakes somebody, and a ticket can wait for the morning.
groups:
  - name: wattflock
    rules:
      - alert: WattflockDown
        expr: up{job="wattflock"} == 0 or absent(up{job="wattflock"})
        for: 1m
        labels: { severity: page }
        annotations: { summary: "The controller does not answer. Units go back to their owners as their leases end" }
      - alert: WattflockCycleStopped
        expr: rate(wattflock_cycles_total[3m]) == 0
        labels: { severity: page }
        annotations: { summary: "The controller answers, but does not dispatch" }
      - alert: WattflockServerFault
        expr: wattflock_alarms{kind=~"broker|database|registry|controller|disk|rejected_rows"} > 0
        for: 1m
        labels: { severity: page }
        annotations: { summary: "The {{ $labels.kind }} alarm is on" }
      - alert: WattflockServiceAtRisk
        expr: wattflock_alarms{kind=~"overload|stale_signal|low_score|meter|program_failed|link"} > 0
        for: 2m
        labels: { severity: page }
        annotations: { summary: "The {{ $labels.kind }} alarm is on" }
      - alert: WattflockOffTarget
        expr: >-
          abs(wattflock_target_watts - wattflock_delivered_watts)
          > 0.2 * abs(wattflock_target_watts) + 0.02 * (wattflock_up_watts + wattflock_down_watts)
        for: 5m
        labels: { severity: page }
        annotations: { summary: "The fleet is {{ $value | humanize }}W from its target" }
      - alert: WattflockManyOffline
        expr: >-
          sum without (state) (wattflock_units{state="offline"})
          / sum without (state) (wattflock_units{state!="out_of_service"}) > 0.2
        for: 5m
        labels: { severity: page }
        annotations: { summary: "{{ $value | humanizePercentage }} of the units in service are offline" }
      - alert: WattflockEmergencyStop
        expr: wattflock_emergency_stop == 1
        for: 15m
        labels: { severity: ticket }
        annotations: { summary: "The emergency stop is still on" }
      - alert: WattflockLateCycles
        expr: rate(wattflock_cycles_late_total[10m]) / rate(wattflock_cycles_total[10m]) > 0.05
        for: 10m
        labels: { severity: ticket }
        annotations: { summary: "{{ $value | humanizePercentage }} of cycles are late" }
      - alert: WattflockSuspectUnit
        expr: wattflock_alarms{kind=~"flood|unexplained_energy"} > 0
        labels: { severity: ticket }
        annotations: { summary: "The {{ $labels.kind }} alarm is on. The control room names the units" }
      - alert: WattflockNeedsAttention
        expr: wattflock_alarms{kind=~"standby|redundancy|backup|certificate|planner|reserve|fault|not_following"} > 0
        for: 30m
        labels: { severity: ticket }
        annotations: { summary: "The {{ $labels.kind }} alarm is on" }
      - alert: WattflockMessagesDropped
        expr: rate(wattflock_messages_dropped_total[10m]) > 1
        for: 10m
        labels: { severity: ticket }
        annotations: { summary: "{{ $value | humanize }} messages a second are dropped as {{ $labels.reason }}" }
