import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.promises.surface import SNAPSHOT, current_facts
from tests.promises.surface.facts import refresh

with TemporaryDirectory() as folder:
    facts = current_facts(f"sqlite:///{folder}/sigmaq.db")
refresh(Path(sys.argv[1]) if sys.argv[1:] else SNAPSHOT, facts)
