import asyncio
from collections import Counter

from racksched.model.rack import Queue, Scheduler
from racksched.protocol.wire import Header
from racksched.server_agent.cache import Answer, RequestCache, key_of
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
    order = []

    async def main():
        workers = Workers(1, queues, Scheduler(discipline, quantum_us=1e-9), 1.0)
        finished = asyncio.Queue()

        async def run(name, job, slices):
            for _ in range(slices):
                order.append(name)
                await workers.checkpoint(job)
            finished.put_nowait(workers.finish(job))

        for name, (queue, slices) in zip("abc", jobs, strict=False):
            job = Job(queue, 0.0, None)
            job.go = lambda args=(name, job, slices): asyncio.ensure_future(run(*args))
            workers.submit(job)
        idle = [await finished.get() for _ in jobs]
        assert idle == [False] * (len(jobs) - 1) + [True]

    asyncio.run(main())
    return "".join(order)


def test_fcfs_runs_each_request_to_its_end():
    assert order_of_slices("fcfs", [Queue("q")], [(0, 3), (0, 2)]) == "aaabb"


def test_preemption_sends_a_request_to_the_back_after_its_quantum():
    assert order_of_slices("preempt", [Queue("q")], [(0, 3), (0, 2)]) == "ababa"


def test_a_higher_priority_preempts_even_under_fcfs():
    queues = [Queue("low"), Queue("high", priority=1)]
    assert order_of_slices("fcfs", queues, [(0, 3), (1, 2)]) == "abbaa"


def test_a_higher_priority_interrupts_work_at_once():
    async def main():
        workers = Workers(1, [Queue("low"), Queue("high", priority=1)], Scheduler("fcfs"), 1.0)
        low, started = Job(0, 0.0, lambda: None), asyncio.Event()
        workers.submit(low)
        hour = asyncio.ensure_future(workers.occupy(low, 3600))
        await asyncio.sleep(0)
        workers.submit(Job(1, 0.0, started.set))
        await asyncio.wait_for(started.wait(), 60)
        assert not hour.done()

    asyncio.run(main())


def test_the_cache_is_bounded_but_never_forgets_what_is_running():
    ledger = RequestCache(max_age=10, max_records=5, max_bytes=100)
    running = ledger.open((1, 0), 0)
    running.steps[0] = None
    for number in range(1, 50):
        ledger.open((1, number), 1).steps[0] = Answer(0, b"")
    ledger.trim(1)
    assert len(ledger) == 5
    ledger.grow(ledger.open((2, 0), 2), 101)
    ledger.trim(2)
    assert len(ledger) == 1
    ledger.trim(99)
    assert ledger.open((1, 0), 99) is running


def answered(ledger, number, now, size=0):
    record = ledger.open((1, number), now)
    record.steps[0] = Answer(0, b"")
    ledger.grow(record, size)
    return record


def test_the_cache_keeps_an_answer_for_max_age_after_it_was_last_asked_for():
    ledger = RequestCache(max_age=10)
    asked_again, _ = answered(ledger, 1, now=0), answered(ledger, 2, now=1)
    ledger.open((1, 1), 5)
    ledger.trim(11)
    assert len(ledger) == 2
    ledger.trim(12)
    assert len(ledger) == 1
    assert ledger.open((1, 1), 12) is asked_again


def test_the_cache_forgets_no_more_than_brings_its_bytes_within_bounds():
    ledger = RequestCache(max_age=10, max_bytes=100)
    records = [answered(ledger, number, now=0, size=25) for number in range(3)]
    for record in records:
        ledger.grow(record, 25)
    ledger.trim(0)
    assert len(ledger) == 2
    assert [ledger.open((1, number), 0) is records[number] for number in (2, 1)] == [True, True]


def test_only_a_recent_request_that_is_still_here_keeps_a_leaving_server():
    ledger = RequestCache(max_age=10)
    answered(ledger, 1, now=0).step_count = 2
    ledger.open((1, 2), 5).handed_back = 1
    half_done = answered(ledger, 3, now=5)
    assert ledger.expects_more(since=0) and not ledger.expects_more(since=1)
    half_done.step_count, half_done.steps[1] = 2, None
    assert ledger.expects_more(since=1)


def test_each_part_of_a_callers_identity_sets_its_requests_apart():
    parts = ("client_id", "request_id", "client_address", "client_port")
    keys = {key_of(Header()), *(key_of(Header(**{part: 9})) for part in parts)}
    assert len(keys) == 5 and key_of(Header(step_index=1)) in keys


def test_the_oldest_request_makes_way_in_a_surge_unless_it_has_more_time():
    workers = Workers(1, [Queue("q")], Scheduler(), 1.0)
    forecast = Forecast(workers, 1)
    forecast.learn(Job(0, 0.0, None, used=0.1), cut_short=False)
    forecast.learn(Job(0, 0.0, None, used=0.01), cut_short=True)
    jobs = [Job(0, 0.1, lambda: None, deadline=1.0) for _ in range(9)]
    for job in jobs:
        assert forecast.to_refuse(job, now=0) is None
        workers.submit(job)
    assert workers.unsliced_until > 0
    assert forecast.to_refuse(Job(0, 0.1, None, deadline=1.01), now=0.01) is jobs[1]
    for deadline in (0.99, 0.2):
        hurried = Job(0, 0.1, None, deadline=deadline)
        assert forecast.to_refuse(hurried, now=0) is hurried
