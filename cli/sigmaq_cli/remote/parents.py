"""`--after`, `--after-any` and `--input`: earlier jobs, named by selectors."""

from collections.abc import Sequence

from sigmaq.client.api import Api, Document
from sigmaq.errors import InputError
from sigmaq.text.wording import quote
from sigmaq_cli.remote.selectors import select, select_one


def add(api: Api, jobs: list[Document], **selectors: Sequence[str] | None) -> None:
    """Add the selected jobs as parents of every job, under the key `after` or `after_any`."""
    for key, given in selectors.items():
        if given:
            ids = [parent["id"] for parent in select(api, given)]
            for job in jobs:
                job[key] = [*job.get(key, ()), *ids]


def read_inputs(api: Api, texts: Sequence[str]) -> dict[str, int]:
    inputs = {}
    for text in texts:
        name, equals, selector = text.partition("=")
        if not equals:
            raise InputError(f"--input is {quote(text)}, but must be NAME=JOB: --input counts=7")
        if name in inputs:
            raise InputError(f"--input names {quote(name)} twice: give each job a name of its own")
        inputs[name] = select_one(api, selector)["id"]
    return inputs
