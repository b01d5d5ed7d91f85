"""The thread on which futures' callbacks run."""

from queue import Empty, SimpleQueue

from sigmaq.client.futures.background import Background


def test_a_callback_that_finds_its_own_queue_empty_is_logged_and_the_next_runs(caplog):
    thread = Background("callbacks")
    ran = []
    thread.put(SimpleQueue().get_nowait)
    thread.put(lambda: ran.append("next"))
    thread.flush()
    assert [record.exc_info[0] for record in caplog.records] == [Empty]
    assert ran == ["next"]
