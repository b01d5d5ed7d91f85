import pytest

from tests.harness.deployment import Deployment
from tests.harness.invariants import check_invariants


@pytest.fixture(scope="module", params=["sqlite", "postgresql"])
def service(request, tmp_path_factory):
    """A running deployment that a module's tests share, with clusters eu and us."""
    on_postgres = request.param == "postgresql"
    database = request.getfixturevalue("postgres").new_database() if on_postgres else None
    deployed = Deployment(tmp_path_factory.mktemp("service"), database, lease=5)
    try:
        yield deployed.start(eu=4, us=[2, 1])
        check_invariants(deployed.sql)
        assert "Traceback" not in deployed.logs()
    finally:
        deployed.close()
