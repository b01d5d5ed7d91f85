"""The child's entry point. It is run by path, as a task's PYTHONPATH may not include sigmaq."""

import os
import sys


def main() -> None:
    at_start = set(sys.modules)
    sys.path.insert(0, os.path.normpath(os.path.join(__file__, "../../../..")))
    __import__("sigmaq_workers")
    del sys.path[0]
    from sigmaq_workers.executors.child.serving import serve

    requests, replies = map(int, sys.argv[1:])
    del sys.argv[1:]
    serve(requests, replies, own_imports=set(sys.modules) - at_start)


if __name__ == "__main__":
    main()
