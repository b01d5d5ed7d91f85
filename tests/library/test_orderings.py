import pytest

from sigmaq.scheduling.api import plan
from tests.library import reference
from tests.library.workloads import draw, workload


def untied(seed, **traits):
    return draw(seed, jobs=25, extreme=True, zeros=False, **traits)


def assert_follows(schedule, order):
    for jobs in schedule.orders.values():
        assert jobs == [job for job in order if job in jobs]


def weights(data):
    return {job["name"]: job["weight"] for job in data["jobs"]}


def test_cc_tspt_is_mussq_on_scaled_work():
    for seed in range(60):
        data = untied(seed, due=False)
        assert_follows(plan(data, "cc-tspt"), reference.mussq(reference.loads(data), weights(data)))


def test_cc_atspt_is_mussq_with_an_imaginary_cluster_for_each_job():
    for seed in range(60):
        data = untied(seed)
        floors = reference.floors(data)
        # A hair more, since a floor that ties with a real cluster is taken first.
        loads = {j: own | {j: floors[j] * (1 + 1e-14)} for j, own in reference.loads(data).items()}
        assert_follows(plan(data, "cc-atspt"), reference.mussq(loads, weights(data)))


def test_swag_is_the_papers_pseudocode():
    for seed in range(60):
        data = untied(seed)
        assert_follows(plan(data, "swag"), reference.swag(reference.loads(data)))


def test_wspt_and_fifo_sort():
    data = workload(
        {"a": 1, "b": 4},
        free={"a": [1], "weight": 0},
        wide={"a": [1], "b": [2] * 4, "release": 2},
        heavy={"a": [8], "weight": 4, "release": 3},
        empty={"a": [0], "weight": 0, "release": 2},
    )
    assert plan(data, "wspt").orders["a"] == ["empty", "heavy", "wide", "free"]
    assert plan(data, "fifo").orders["a"] == ["free", "wide", "empty", "heavy"]


@pytest.mark.parametrize("algorithm", ["cc-tspt", "cc-atspt", "swag", "wspt", "fifo"])
@pytest.mark.parametrize("job", [{"a": [2]}, {"a": [2], "b": [1]}])
def test_equal_jobs_keep_the_files_order(algorithm, job):
    data = workload({"a": 1, "b": 1}, z=job, y=job, x=job, w=job)
    assert plan(data, algorithm).orders["a"] == ["z", "y", "x", "w"]


def test_months_of_work_do_not_drown_microseconds():
    data = workload(
        {"a": 1, "b": 1},
        years={"a": [1e10], "b": [1e10 / 3]},
        slow={"a": [3e-9], "b": [1e-10]},
        quick={"a": [1e-9], "b": [2e-10]},
    )
    assert plan(data, "cc-tspt").orders["a"] == ["quick", "slow", "years"]


@pytest.mark.parametrize("ratio", [2, 4, 8])
def test_swag_can_be_any_number_of_times_worse(ratio):
    clusters = {f"c{number}": 1 for number in range(ratio**3 + 10)}
    everywhere = {cluster: [1 - 0.01 / ratio] for cluster in clusters}
    jobs = {f"local-{cluster}": {cluster: [1]} for cluster in clusters}
    data = workload(clusters, **jobs, **{f"wide{n}": everywhere for n in range(ratio + 1)})
    assert plan(data, "swag").objective > ratio * plan(data, "cc-tspt").objective
