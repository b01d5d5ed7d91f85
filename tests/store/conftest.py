from contextlib import closing

import pytest

from sigmaq_db.migrate import open_database


@pytest.fixture
def database(database_url):
    with closing(open_database(database_url)) as opened:
        yield opened
