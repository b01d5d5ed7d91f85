"""A forked process can use its parent's client and executors, and cannot harm them."""

SETUP = """
import faulthandler, multiprocessing, os, sys, threading, time
import sigmaq

client = sigmaq.Client()
pool = client.executor(on="eu")
done = pool.submit(abs, -1)
done.result()

def forked(work):
    if not (pid := os.fork()):
        faulthandler.dump_traceback_later(90, exit=True)
        work()
        sys.exit()
    return pid

def join(*pids):
    assert [os.waitpid(pid, 0)[1] for pid in pids] == [0] * len(pids)
"""


def test_parent_and_children_submit_and_ask_at_once(run_script):
    run_script(
        SETUP
        + """
def work():
    own = os.getpid()
    futures = [pool.submit(lambda n, one: own + n + one, n, done) for n in range(3)]
    for future in futures * 5:
        assert client.status(future.job_id).id == future.job_id
    assert [future.result() for future in futures] == [own + 1, own + 2, own + 3]
    assert list(client.executor().map(abs, [-own])) == [own]
    assert done.result() == 1

children = [forked(work) for _ in range(2)]
work()
join(*children)
"""
    )


def test_pending_futures_stay_the_parents_and_held_locks_do_not_matter(run_script):
    printed = run_script(
        SETUP
        + """
def once_open(gate):
    while not os.path.exists(gate):
        time.sleep(0.01)
    return 5

pending = pool.submit(once_open, os.path.abspath("gate"))
pending.add_done_callback(lambda _: print("called back", flush=True))
mapped = pool.map(abs, [-1, pending])
pending.job_id
held, release = threading.Event(), threading.Event()

def hold():
    with client._lock, pool._changed, pending._condition, client._hub._sending._lock:
        held.set()
        release.wait()

def work():
    assert "pending when the process forked" in str(pending.exception())
    try:
        list(mapped)
    except sigmaq.SigmaqError:
        print("the map is the parent's", flush=True)
    with pool:
        child = pool.submit(abs, pending)
        assert client.executor().submit(abs, -2).result() == 2
        open("gate", "w").close()
    assert child.result() == 5
    client.close()

threading.Thread(target=hold).start()
held.wait()
child = forked(work)
release.set()
join(child)
assert (pending.result(), list(mapped)) == (5, [1, 5])
pool.shutdown()
"""
    )
    assert printed == "the map is the parent's\ncalled back\n"


def test_a_process_of_multiprocessings_may_submit_and_exit(client, run_script):
    run_script(
        SETUP
        + """
named = client.executor(name="from a process")
context = multiprocessing.get_context("fork")
process = context.Process(target=lambda: [named.submit(abs, n) for n in range(5)])
process.start()
process.join()
"""
    )
    assert len(client.jobs(name="from a process")) == 5
