from wattflock_controller.planning.network.examples import congested
from wattflock_controller.planning.network.planner import plan_network
from wattflock_simulator.studies.feeder import vehicles
from wattflock_simulator.studies.finding import Inputs
from wattflock_simulator.studies.network import transfer_margin


def test_a_transfer_saves_at_most_the_line_s_marginal_loss():
    problem = congested()
    margin = transfer_margin(problem, plan_network(problem))
    assert margin["Line losses saved, at most (USD)"] == round(100 * 2 * 16 * 10 / 66**2, 2)  # 2 P R / V², at 16 MW
    assert (margin["Wear of both batteries (USD)"], margin["Fullest line (%)"]) == (16.66, 100)


def test_the_unit_removes_the_overload_of_the_paper_s_vehicles(data):
    files = {"long_island": data / "nyiso/DAP_LONGIL_2015_2021.csv.gz", "load": data / "loads/building1retail.csv"}
    none, paper, _ = vehicles(Inputs(1, 1, **files)).tables["By the vehicles' load"]
    assert none["Overload without (h)"] == paper["Overload with (h)"] == 0
    assert 0 < paper["Overload without (h)"] <= 31 * 4
