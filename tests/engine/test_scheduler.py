import socket
import subprocess
import sys
import threading
import time

import dask
import pytest
from distributed import Client
from written_maps import local_cluster

from canopyslope.engine import cluster as cluster_module
from canopyslope.engine import scheduler as scheduler_module
from canopyslope.engine.scheduler import scheduler
from canopyslope.errors import InputError


@pytest.fixture(scope="module")
def address():
    with local_cluster(processes=False) as cluster:
        yield cluster.scheduler_address


@pytest.fixture(params=["threads", "cluster"])
def chosen(request):
    where = (2, None) if request.param == "threads" else (None, request.getfixturevalue("address"))
    with scheduler(*where) as chosen:
        yield chosen


def thread_name():
    return threading.current_thread().name


def test_every_result_arrives_once_with_few_batches_in_flight(chosen):
    results, ahead = [], []

    def batches():
        for start in range(0, 60, 4):
            ahead.append(start - len(results))
            shared = dask.delayed(int)(start)
            yield [shared + offset for offset in range(4)]
            yield []

    chosen.run(batches(), lambda result: results.append((result, thread_name())))
    assert sorted(results) == [(number, thread_name()) for number in range(60)]
    assert max(ahead) <= 8


def test_a_result_arrives_before_its_batch_ends(chosen, tmp_path):
    def wait_for_the_other():
        for _ in range(2000):
            if (tmp_path / "quick").exists():
                return "slow"
            time.sleep(0.01)
        return "gave up"

    batch = [dask.delayed(wait_for_the_other)(), dask.delayed(str)("quick")]
    chosen.run([batch], lambda name: (tmp_path / name).touch())
    assert (tmp_path / "slow").exists()


@pytest.mark.parametrize("error", [InputError, KeyboardInterrupt])
def test_after_an_error_nothing_is_still_writing(chosen, tmp_path, error):
    def write_slowly():
        (tmp_path / "started").touch()
        time.sleep(0.5)
        (tmp_path / "ended").touch()

    def fail():
        while not (tmp_path / "started").exists():
            time.sleep(0.01)
        if error is InputError:
            raise InputError("a.tif is cut short.")

    def interrupt(result):
        if error is KeyboardInterrupt:  # on a busy machine the slow task's result may come before the error
            raise KeyboardInterrupt

    with pytest.raises(error):
        chosen.run([[dask.delayed(write_slowly)(), dask.delayed(fail)()]], interrupt)
    assert (tmp_path / "ended").exists()


def test_a_lost_cluster_is_told_in_plain_words():
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "1s"}),
        local_cluster(processes=False, n_workers=0) as cluster,
        Client(cluster.scheduler_address),
        scheduler() as chosen,
    ):

        def batches():
            yield [dask.delayed(abs, pure=False)(-1)]
            cluster.sync(cluster.scheduler.close)

        with pytest.raises(ConnectionError, match="The same command resumes"):
            chosen.run(batches(), print)


def test_workers_win_over_an_active_client_and_plain_dask_follows(address):
    def on_cluster():
        return "Dask-Default-Threads" in dask.delayed(thread_name)().compute()

    with scheduler(None, address):
        assert on_cluster()
    assert not on_cluster()
    with Client(address) as client:
        with scheduler(None, None) as chosen:
            names = []
            chosen.run([[dask.delayed(thread_name)()]], names.append)
            assert "Dask-Default-Threads" in names[0]
        with scheduler(3, None) as chosen:
            assert chosen.threads == 3
            assert not on_cluster()
        with scheduler(None, address):
            pass
        assert client.status == "running"
        assert on_cluster()


def test_commands_in_two_threads_keep_their_own_schedulers_and_leave_dask_as_it_was(address):
    steps, names = [threading.Event() for _ in range(3)], {}

    def first():
        with scheduler(None, address):
            steps[0].set()
            steps[1].wait(20)
            names["first"] = dask.delayed(thread_name)().compute()
        steps[2].set()

    with dask.config.set(scheduler="synchronous"):
        (other := threading.Thread(target=first)).start()
        steps[0].wait(20)
        names["no command"] = dask.delayed(thread_name)().compute()
        with scheduler(1, None):  # it begins after the first, and ends after it too
            steps[1].set()
            steps[2].wait(20)
            names["second"] = dask.delayed(thread_name)().compute()
        other.join()
        assert dask.config.get("scheduler") == "synchronous"
    assert names["no command"] == thread_name()
    assert "Dask-Default-Threads" in names["first"]
    assert names["second"].startswith("canopyslope")


@pytest.mark.parametrize("names_its_cluster", [False, True])
def test_a_command_inside_the_only_thread_of_a_cluster_ends(names_its_cluster):
    def command(address):
        results = []
        with scheduler(None, address) as chosen:
            chosen.run([[dask.delayed(abs, pure=False)(-3)]], results.append)
            return [*results, dask.delayed(abs, pure=False)(-4).compute()]

    with local_cluster(processes=False, n_workers=1) as cluster, Client(cluster) as client:
        assert sum(client.nthreads().values()) == 1
        task = client.submit(command, cluster.scheduler_address if names_its_cluster else None)
        assert task.result(timeout=20) == [3, 4]


@pytest.mark.parametrize(("bytes_per_task", "threads"), [(0, 16), (10, 16), (200, 3), (5000, 1)])
def test_threads_fit_the_cores_and_the_memory(monkeypatch, bytes_per_task, threads):
    monkeypatch.setattr(scheduler_module, "cpu_count", lambda: 16)
    monkeypatch.setattr(scheduler_module, "free_memory", lambda: 1000)
    with scheduler(None, None, bytes_per_task) as chosen:
        assert chosen.threads == threads


@pytest.mark.parametrize("where", [(0, None), (1.5, None), (2, "nope://"), (None, "nope://")])
def test_bad_choices_are_refused(where):
    with pytest.raises(InputError, match=r"workers=|scheduler="), scheduler(*where):
        pass


def test_an_address_where_nothing_listens_is_refused(monkeypatch):
    monkeypatch.setattr(cluster_module, "CONNECT_TIMEOUT", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(InputError, match="No Dask scheduler answers"), scheduler(None, address):
            pass


def test_local_work_does_not_import_distributed():
    script = """
import sys, dask
from canopyslope.engine.scheduler import scheduler
with scheduler(None, None) as chosen:
    chosen.run([[dask.delayed(abs)(-1)]], print)
    print(dask.delayed(abs)(-2).compute(), "distributed" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["1", "2", "False"]
