"""The client's records repeat the API's answers, so that a client need not load the server."""

from dataclasses import fields
from typing import get_type_hints

import pytest

from sigmaq.client import records
from sigmaq_coordinator.api import cluster_schemas, schemas

TWINS = [
    (records.Attempt, schemas.Attempt),
    (records.ClusterStatus, cluster_schemas.Cluster),
    (records.Explanation, schemas.Explanation),
    (records.JobStatus, schemas.JobDetail),
    (records.Standing, schemas.Site),
    (records.TaskResult, schemas.Result),
]


@pytest.mark.parametrize(("record", "answer"), TWINS)
def test_each_field_of_a_record_is_in_its_answer(record, answer):
    assert {field.name for field in fields(record)} <= answer.model_fields.keys()


def test_both_know_the_same_states():
    assert records.JobState == schemas.JobState
    assert get_type_hints(records.Attempt)["state"] == schemas.AttemptState
