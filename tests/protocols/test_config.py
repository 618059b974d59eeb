import pytest

from wattflock_agent.config import AgentConfig
from wattflock_controller.runtime.config import ControllerConfig
from wattflock_protocols import InputError
from wattflock_protocols.config import load_toml

AGENT = """
[unit]
group = "street"
id = "home"
[broker]
url = "mqtt://127.0.0.1"
[device]
profile = "sunspec"
address = "tcp://127.0.0.1"
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_config_loads_in_any_encoding_with_paths_beside_it(tmp_path, encoding):
    path = tmp_path / "agent.toml"
    path.write_text(AGENT, encoding, newline="\r\n")
    config = load_toml(path, AgentConfig)
    assert (config.journal, config.device.address.port) == (tmp_path / "journal.db", 502)


@pytest.mark.parametrize(
    ("model", "text", "message"),
    [
        (AgentConfig, AGENT + "[owner]\nreserve_soc = 30", "owner.reserve_soc: should be less than or equal to 1"),
        (AgentConfig, AGENT + "[owner]\nreserve_soc = nan", "owner.reserve_soc"),
        (AgentConfig, AGENT + "[owner]\nreserve_soc = true", "owner.reserve_soc"),
        (AgentConfig, AGENT + "[owner]\nreserve = 0.3", r"owner.reserve is not a known key \(did you mean reserve_soc"),
        (AgentConfig, AGENT + "[owner]\nquiet_hours = ['10pm-6am']", "owner.quiet_hours.0: write local hours"),
        (AgentConfig, AGENT.replace('"home"', '"My Home"'), "unit.id: use 1 to 64"),
        (AgentConfig, AGENT.replace("sunspec", "sunspek"), "device.profile: .*Did you mean sunspec"),
        (AgentConfig, AGENT.replace("tcp://", ""), "device.address: .*tcp://HOST:PORT"),
        (AgentConfig, AGENT.replace("mqtt://", ""), "broker.url: .*mqtt://HOST:PORT"),
        (AgentConfig, AGENT.replace('id = "home"', ""), "unit.id is missing"),
        (AgentConfig, AGENT + "oops", "not valid TOML"),
        (ControllerConfig, "[dispatch]\nscheme = 'wbs9'", "dispatch.scheme: should be 'level'"),
        (ControllerConfig, "[dispatch]\ncycle_s = 0", "dispatch.cycle_s"),
        (ControllerConfig, "[web]\nprot = 80", r"web.prot is not a known key \(did you mean port"),
        (ControllerConfig, "broker.url = 'mqtt://a..b'", "broker.url"),
    ],
)
def test_a_config_error_names_the_file_and_the_key(tmp_path, model, text, message):
    path = tmp_path / "settings.toml"
    path.write_text(text)
    with pytest.raises(InputError, match=f"settings.toml: .*{message}"):
        load_toml(path, model)
