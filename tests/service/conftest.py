import pytest

from tests.jobs.surveys import SCAN_JOB, write_survey
from tests.service.serving import Service, run_here


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """A service without a token, shared by the tests. Its job `ready` is up to date."""
    folder = tmp_path_factory.mktemp("jobs")
    write_survey(folder / "raw/a.sgy")
    (folder / "ready.yaml").write_text(SCAN_JOB)
    run_here(folder / "ready.yaml")
    with Service(folder) as service:
        yield service
