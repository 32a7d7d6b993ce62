import asyncio
from collections import Counter

from racksched.model.rack import Queue, Scheduler
from racksched.server_agent.ledger import Answer, Ledger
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


def test_the_ledger_is_bounded_but_never_forgets_what_is_running():
    ledger = Ledger(max_age=10, max_records=5, max_bytes=100)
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
