"""A follower keeps its answer between two requests, so it must hear of news there too."""

import asyncio

import pytest

from sigmaq_coordinator.followers import Followers, Question
from sigmaq_db.progress import JobCounts
from sigmaq_db.tokens import Holder

QUESTION = Question("outcomes", Holder("ada", "user"), None, ((5, 7),), next_key="next")


def ended(job):
    return [JobCounts("succeeded", 2.0, None, 1, 0, 1.0, 2.0, job)]


@pytest.mark.parametrize(
    ("event", "is_news"),
    [
        (lambda followers: followers.recorded(ended(6)), True),
        (lambda followers: followers.recorded(ended(8)), False),
        (lambda followers: followers.submitted("next"), True),
        (lambda followers: followers.submitted("other"), False),
    ],
)
def test_news_between_two_requests_makes_the_second_read_again(event, is_news):
    async def main():
        followers = Followers()
        with followers.attending(QUESTION) as follower:
            follower.stale = False
        event(followers)
        with followers.attending(QUESTION) as follower:
            assert follower.stale == is_news

    asyncio.run(main())
