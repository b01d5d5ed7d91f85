"""`async def` tasks."""

import pytest

from tests.tasks.machine import write

CLIENT = """
    import asyncio, os, socket

    class Client:
        writer = None
        async def echo(self, line):
            if not self.writer:
                ours, theirs = socket.socketpair()
                self.reader, self.writer = await asyncio.open_connection(sock=ours)
                far_end = await asyncio.open_connection(sock=theirs)
                self.server = asyncio.create_task(serve(*far_end))
            self.writer.write(line.encode() + b"\\n")
            return (await self.reader.readline()).decode().strip()

    async def serve(reader, writer):
        while True:
            writer.write(await reader.readline())

    CLIENT = Client()

    async def echo(line):
        await asyncio.to_thread(int)
        return [await CLIENT.echo(line), os.getpid()]

    def run_its_own():
        asyncio.run(asyncio.sleep(0))

    async def haunt():
        await asyncio.sleep(0.05)
        print("boo")

    async def leave_a_task():
        asyncio.create_task(haunt())

    async def leave_a_callback():
        asyncio.get_running_loop().call_later(0.05, print, "boo")

    async def pause():
        await asyncio.sleep(0.1)
"""


def test_a_modules_client_lasts_from_call_to_call(machine):
    write("app.py", CLIENT)
    _, pid = machine.result("app:echo", "first")
    assert machine.result("app:echo", "second") == ["second", pid]
    machine.result("app:run_its_own")
    assert machine.result("app:echo", "third") == ["third", pid]


@pytest.mark.parametrize("call", ["app:leave_a_task", "app:leave_a_callback"])
def test_work_left_on_the_loop_does_not_run_in_the_next_call(machine, call):
    write("app.py", CLIENT)
    machine.result(call)
    ending = machine.call("app:pause")
    assert (ending.state, ending.stdout) == ("succeeded", "")


def test_the_loop_is_the_one_that_the_import_saw(machine):
    write(
        "app.py",
        """
        import asyncio
        asyncio.set_event_loop(LOOP := asyncio.new_event_loop())
        async def same(): return asyncio.get_running_loop() is LOOP
        """,
    )
    assert [machine.result("app:same") for _ in range(2)] == [True, True]
