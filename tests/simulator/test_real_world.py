"""Short forms of the benchmarks for slow devices, bad links and UPSs, with the real agents."""

from tests.support.scenarios import UPS, run

MARKET = {"hourly_price_per_mwh": [100] * 24, "regulation_price_per_mwh": 50}


def regulation(capacity_w):
    service = {"kind": "regulation", "up_w": capacity_w, "down_w": capacity_w, "signal": "market"}
    return {"programs": [{"name": "regulation", "service": service}], "market": MARKET, "step_s": 2}


def test_very_slow_devices_on_a_mobile_link_are_not_called_runaways_and_are_paid_their_true_score(tmp_path):
    homes = {"count": 4, "device": "sunspec", "capacity_kwh": 10, "power_kw": 5, "mode": "idle", "load_kw": 0.5}
    homes |= {"dead_time_s": 3, "lag_s": 8, "poll_s": 5}
    link = {"delay_s": 0.25, "stalled": 0.02, "lost": 0.02}
    summary = run(tmp_path, 0.2, homes, link=link, **regulation(14_000)).summary()
    assert summary["true_score"] > 0.93
    assert abs(summary["score"] - summary["true_score"]) < 0.01
    assert summary["limit_violations"] == 0


def test_upss_alone_follow_a_signal(tmp_path):
    homes = UPS | {"count": 80, "soc": 0.8, "load_kw": 0.45, "dead_time_s": 4, "poll_s": 20}
    summary = run(tmp_path, 1 / 12, homes, **regulation(3000)).summary()
    assert summary["true_score"] > 0.8
    assert (summary["most_flash_writes"], summary["limit_violations"]) == (2, 0)
