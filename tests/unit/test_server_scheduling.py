from collections import Counter

from racksched.model.rack import Queue, Scheduler
from racksched.protocol.wire import Header
from racksched.server_agent.cache import ADMITTED, DONE, GIVEN_BACK, IN_PIECES, RequestCache, key_of
from racksched.server_agent.forecast import Forecast
from racksched.server_agent.queues import Queues
from racksched.server_agent.workers import Job, Workers


def test_the_head_that_has_waited_longest_for_its_target_goes_first():
    queues = Queues([Queue("short", target_us=50), Queue("long", target_us=500)])
    queues.push(1, "long", now=0)
    queues.push(0, "short", now=80)
    queues.push(0, "newest", now=95)
    assert [queues.pop(100) for _ in range(4)] == ["short", "long", "newest", None]


def serve(queues, turns):
    served = Counter()
    for _ in range(turns):
        served[queue := queues.pop(0)] += 1
        queues.charge(queue, 1.0)
        queues.push(queue, queue, 0)
    return served


def test_weights_divide_the_time_and_idleness_earns_no_credit():
    queues = Queues([Queue("gold", weight=3), Queue("bronze", weight=1)])
    queues.push(1, 1, 0)
    assert serve(queues, 100) == {1: 100}
    queues.push(0, 0, 0)
    assert abs(serve(queues, 400)[0] - 300) <= 3


def order_of_slices(discipline, queues, jobs):
    """Each job is (queue, slices). The quantum is so short that every checkpoint is past it."""
    workers = Workers(1, queues, Scheduler(discipline, quantum_us=1), 1.0)
    order, now = "", 0
    for name, (queue, slices) in zip("abc", jobs, strict=False):
        workers.submit(Job(queue, 0.0, owner=[name] * slices), now)
        workers.dispatch(now)
    while workers.running:
        [job] = workers.running
        order += job.owner.pop()
        now += 1
        if not job.owner:
            workers.remove(job, now)
        elif workers.should_yield(job, now):
            workers.preempt(job, now)
        workers.dispatch(now)
    return order


def test_fcfs_runs_each_request_to_its_end():
    assert order_of_slices("fcfs", [Queue("q")], [(0, 3), (0, 2)]) == "aaabb"


def test_preemption_sends_a_request_to_the_back_after_its_quantum():
    assert order_of_slices("preempt", [Queue("q")], [(0, 3), (0, 2)]) == "ababa"


def test_a_higher_priority_preempts_even_under_fcfs():
    queues = [Queue("low"), Queue("high", priority=1)]
    assert order_of_slices("fcfs", queues, [(0, 3), (1, 2)]) == "abbaa"


def kept(cache, number, now, stage=DONE, size=0, **fields):
    record = cache.open(Header(request_id=number, **fields), now)
    record.stage, record.payload = stage, bytes(size)
    cache.keep(record, now)
    return record


def remembers(cache, record, now):
    return cache.open(record.header, now) is record


def test_the_cache_is_bounded_but_never_forgets_what_is_running():
    cache = RequestCache(max_age=10, max_records=5)
    running = kept(cache, 0, now=0, stage=ADMITTED)
    for number in range(1, 50):
        kept(cache, number, now=1)
    assert len(cache) == 6
    cache.forget_stale(99)
    assert len(cache) == 1 and remembers(cache, running, 99)


def test_unfinished_and_queued_requests_push_out_no_answer():
    cache = RequestCache(max_age=10, max_records=5, max_bytes=100)
    answer = kept(cache, 0, now=0, size=100)
    for number in range(1, 50):
        kept(cache, number, now=1, stage=ADMITTED if number % 2 else IN_PIECES, size=100)
    assert remembers(cache, answer, 1)


def test_the_cache_keeps_an_answer_for_max_age_after_it_was_last_asked_for():
    cache = RequestCache(max_age=10)
    asked_again, _ = kept(cache, 1, now=0), kept(cache, 2, now=1)
    kept(cache, 1, now=5)
    cache.forget_stale(11)
    assert len(cache) == 2
    cache.forget_stale(12)
    assert len(cache) == 1 and remembers(cache, asked_again, 12)


def test_the_cache_forgets_no_more_than_brings_its_bytes_within_bounds():
    cache = RequestCache(max_age=10, max_bytes=100)
    records = [kept(cache, number, now=0, size=50) for number in range(3)]
    assert [remembers(cache, record, 0) for record in records] == [False, True, True]


def test_only_a_recent_request_that_is_still_here_keeps_a_leaving_server():
    cache = RequestCache(max_age=10)
    kept(cache, 1, now=0, step_count=2)
    kept(cache, 2, now=5, stage=GIVEN_BACK)
    kept(cache, 3, now=5)
    assert cache.expects_more(since=0) and not cache.expects_more(since=1)
    kept(cache, 4, now=5, stage=IN_PIECES)
    assert cache.expects_more(since=1)


def test_each_part_of_a_callers_identity_sets_its_requests_apart():
    parts = ("client_id", "request_id", "client_address", "client_port")
    headers = [Header(), *(Header(**{part: 9}) for part in parts)]
    assert len({key_of(header, step) for header in headers for step in (0, 1)}) == 10


def test_the_oldest_request_makes_way_in_a_surge_unless_it_has_more_time():
    workers = Workers(1, [Queue("q")], Scheduler(), 1.0)
    forecast = Forecast(workers, 1)
    forecast.learn(Job(0, 0.0, used=0.1), cut_short=False)
    forecast.learn(Job(0, 0.0, used=0.01), cut_short=True)
    jobs = [Job(0, 0.1, deadline=1.0) for _ in range(9)]
    for job in jobs:
        assert forecast.to_refuse(job, now=0) is None
        workers.submit(job, now=0)
        workers.dispatch(now=0)
    assert workers.unsliced_until > 0
    assert forecast.to_refuse(Job(0, 0.1, deadline=1.01), now=0.01) is jobs[1]
    for deadline in (0.99, 0.2):
        hurried = Job(0, 0.1, deadline=deadline)
        assert forecast.to_refuse(hurried, now=0) is hurried
