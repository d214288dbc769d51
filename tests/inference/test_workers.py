"""Tasks that are shared between processes are each done once, whatever befalls a process."""

import os
import threading
from functools import partial

import pytest

from jaxcr.inference.hardware import CPU
from jaxcr.inference.workers import Sharing, perform


def with_no_calls(work):
    yield from ()
    return work()


def run(works):
    tasks = enumerate(partial(with_no_calls, work) for work in works)
    finished = perform(tasks, len(works), Sharing(CPU, processes=2))
    done = sorted((each.key, each.result) for some in finished for each in some)
    assert [key for key, _ in done] == list(range(len(works)))
    return [result for _, result in done]


def test_other_processes_do_the_work_and_an_error_is_a_result():
    *places, error = run([os.getpid] * 60 + [partial(int, "x")])
    assert os.getpid() not in places
    assert isinstance(error, ValueError)


def test_what_cannot_be_sent_is_done_here():
    with pytest.warns(RuntimeWarning, match="not in 2, because a fit cannot be pickled"):
        assert run([os.getpid] * 20 + [threading.Lock().locked])[-1] is False


def test_the_work_of_a_process_that_dies_is_done_here():
    here = os.getpid()
    with pytest.warns(RuntimeWarning, match="not in 2, because one died"):
        assert run([os.getpid] * 20 + [lambda: os.getpid() == here or os._exit(1)])[-1] is True
