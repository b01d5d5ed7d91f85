"""Things that tasks do to their process, and a look at all that they could have changed."""

# ruff: noqa: F401  the snippets use these modules

import asyncio
import builtins
import contextvars
import csv
import decimal
import gc
import io
import locale
import logging
import multiprocessing
import os
import random
import resource
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from pathlib import Path

USER = contextvars.ContextVar("user", default="nobody")
COLOUR_AT_IMPORT = os.environ.get("COLOUR")

# After these the child can be put right.
RESTORED = {
    "environ": "os.environ['SECRET'] = 'x'; os.environ.pop('PATH'); os.environ['COLOUR'] = 'red'",
    "clear environ": "os.environ.clear()",
    "replace environ": "os.environ = {'SECRET': 'x'}",
    "identity": "os.environ['SIGMAQ_CLUSTER'] = 'elsewhere'",
    "putenv": "os.putenv('SECRET', 'y'); os.unsetenv('SIGMAQ_SLOT')",
    "time zone": "os.environ['TZ'] = 'JST-9'; time.tzset()",
    "streams": "sys.stdout = sys.stderr = io.StringIO(); sys.stdin = io.StringIO('typed')",
    "no streams": "sys.stdout = sys.stderr = None",
    "print": "builtins.print = lambda *args, **kwargs: None",
    "alarm": "signal.alarm(30)",
    "timer": "signal.setitimer(signal.ITIMER_VIRTUAL, 30, 30)",
    "handlers": "signal.signal(signal.SIGTERM, signal.SIG_IGN); signal.signal(10, print)",
    "chdir": "os.chdir('/')",
    "vanished folder": "os.chdir(tempfile.mkdtemp(dir='.')); os.rmdir(os.getcwd())",
    "umask": "os.umask(0o777)",
    "path": "sys.path.insert(0, '/nowhere'); sys.argv.append('--flag')",
    "replace path": "sys.path = []; sys.argv = ['other']",
    "soft limit": "resource.setrlimit(NOFILE, (99, resource.getrlimit(NOFILE)[1]))",
    "recursion": "sys.setrecursionlimit(150)",
    "gc": "gc.disable()",
    "trace": "sys.settrace(lambda *args: None)",
    "logging": "logging.basicConfig(level=logging.DEBUG, format='loud %(message)s')",
    "logger": "logging.getLogger('app').addHandler(logging.StreamHandler(sys.stdout))",
    "no logging": "logging.disable()",
    "captured warnings": "logging.captureWarnings(True)",
    "warnings": "warnings.simplefilter('error')",
    "socket": "socket.setdefaulttimeout(0.001)",
    "seed": "random.seed(1)",
    "decimal": "decimal.getcontext().prec = 3",
    "decimal context": "decimal.setcontext(decimal.Context(prec=2))",
    "contextvar": "USER.set('somebody')",
    "locale": "locale.setlocale(locale.LC_ALL, 'C')",
    "csv": "csv.field_size_limit(5)",
    "tempdir": "tempfile.tempdir = '/nowhere'",
    "start method": "multiprocessing.set_start_method('spawn')",
    "asyncio.run": "asyncio.run(asyncio.sleep(0))",
    "closed loop": "asyncio.get_event_loop().close()",
    "fork": "pid = os.fork(); pid and os.waitpid(pid, 0)",
    "subprocess": "subprocess.run(['true'], executable='/bin/sh', input=b'')",
    "exit": "sys.exit(3)",
    "raise": "os.environ['SECRET'] = 'z'; raise KeyError('k')",
}
# After these it cannot.
RETIRING = {
    "close stdout": "sys.stdout.close()",
    "rewrap stdout": "sys.stdout = io.TextIOWrapper(sys.stdout.buffer)",
    "reconfigure": "sys.stdout.reconfigure(encoding='ascii')",
    "redirect": "os.dup2(os.open(os.devnull, os.O_WRONLY), 1)",
    "close descriptors": "os.close(0); os.close(2)",
    "mask": "signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])",
    "nice": "os.nice(1)",
    "nice from C": "__import__('ctypes').CDLL(None).nice(1)",
    "thread": "threading.Thread(target=haunt, daemon=True).start()",
    "timer thread": "later = threading.Timer(60, print); later.daemon = True; later.start()",
    "process": "subprocess.Popen(['/bin/sh', '-c', HAUNT])",
    "orphan": "os.system(f'({HAUNT}) &')",
    "crash": "os._exit(9)",
}
NOFILE = resource.RLIMIT_NOFILE
HAUNT = "until [ -e looking ]; do :; done; echo boo"


def haunt():
    while not Path("looking").exists():
        time.sleep(0.001)
    print("boo")


def do(name):
    exec((RESTORED | RETIRING)[name], globals(), {})


def pid():
    return os.getpid()


def look():
    Path("looking").touch()
    exported = subprocess.run(["/usr/bin/env"], capture_output=True, text=True).stdout
    Path("looking").unlink()
    print("printed ✓")
    os.write(1, b"written\n")
    logging.getLogger("app").warning("logged")
    logging.getLogger("app").info("quiet")
    warnings.warn("warned", stacklevel=1)
    varying = ("SIGMAQ_OWNER", "SIGMAQ_JOB_ID")
    return {
        "colour at import": COLOUR_AT_IMPORT,
        "environ": {k: v for k, v in os.environ.items() if k not in varying},
        "exported": sorted(line for line in exported.splitlines() if not line.startswith(varying)),
        "zone": time.strftime("%Z"),
        "stdin": sys.stdin.read(),
        "timers": [signal.getitimer(which) for which in range(3)],
        "handlers": [type(signal.getsignal(number)).__name__ for number in range(1, 32)],
        "mask": sorted(signal.pthread_sigmask(signal.SIG_BLOCK, [])),
        "folder": str(Path.cwd()),
        "umask": os.umask(0o22),
        "path": sys.path,
        "arguments": sys.argv[1:],
        "limit": resource.getrlimit(NOFILE),
        "nice": os.nice(0),
        "interpreter": [sys.getrecursionlimit(), gc.isenabled(), bool(sys.gettrace())],
        "threads": threading.active_count(),
        "socket": socket.getdefaulttimeout(),
        "seeded": random.random() == random.Random(1).random(),
        "third": str(decimal.Decimal(1) / 3),
        "user": USER.get(),
        "locale": locale.setlocale(locale.LC_ALL),
        "csv": csv.field_size_limit(),
        "tempdir": tempfile.gettempdir(),
        "start method": multiprocessing.get_start_method(allow_none=True),
        "loop": asyncio.get_event_loop().run_until_complete(asyncio.sleep(0, "runs")),
    }
