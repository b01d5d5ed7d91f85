import pytest
from sqlalchemy import text

from sigmaq_db.database import Database, DatabaseError
from sigmaq_db.leadership import Leadership
from tests.harness.waiting import wait_for

HOLDER = (
    "SELECT pid FROM pg_locks l JOIN pg_database d ON d.oid = l.database "
    "WHERE locktype = 'advisory' AND datname = current_database()"
)


@pytest.mark.parametrize("notices", [Leadership.hold, lambda each: each.end_silent_blockers(1.0)])
def test_the_lock_is_taken_anew_whichever_call_finds_its_session_ended(postgres, notices):
    database = Database(postgres.new_database())
    leadership = Leadership(database, lease=60)
    assert leadership.hold()

    def holders(action="pid"):
        with database.read() as connection:
            return connection.execute(text(f"SELECT {action} FROM ({HOLDER}) holders")).all()

    holders("pg_terminate_backend(pid)")
    wait_for(lambda: not holders())
    with pytest.raises(DatabaseError):
        notices(leadership)
    assert leadership.hold()
    assert holders()
    leadership.release()
    database.close()
