from sigmaq.online.forecast import Reserve


def size_reserve(snapshot, measures) -> Reserve | None:
    return None
