import gc

import pytest
from hypothesis import settings

from tests.support.brokers import Mosquitto, Nats
from tests.support.needs import missing, real_data
from wattflock_simulator.cluster.postgres import Postgres, pg_ctl

# Seeded and untimed, so that a run depends on the code alone.
settings.register_profile("steady", derandomize=True, deadline=None, database=None)
settings.load_profile("steady")


def pytest_collection_finish():
    gc.freeze()  # or each full collection would walk all that has been imported, and stall a live test's cycle


def pytest_make_parametrize_id(val, argname):
    """Workers must agree on the tests' names, and bytes can hold the time at which they were made, as gzip's do."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture(scope="session")
def data():
    """The folder of real market files and device dumps, which are not ours to ship."""
    return real_data()


@pytest.fixture(params=[Nats, Mosquitto], ids=["embedded", "mosquitto"])
async def broker(request, tmp_path):
    server = request.param(tmp_path)
    await server.start()
    yield server
    await server.stop()


@pytest.fixture(scope="session")
def postgres():
    if not pg_ctl():
        missing("PostgreSQL is not installed")
    server = Postgres()
    yield server
    server.close()


@pytest.fixture(params=["sqlite", "postgresql"])
def database_url(request):
    return request.getfixturevalue("postgres").new_database() if request.param == "postgresql" else None
