"""Threads, processes and Dask give the same bits, and all stop when told."""

import json
import multiprocessing
import os
import pickle
import signal
import threading
import time
from concurrent import futures
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from declared import declare
from distributed import Client, LocalCluster
from references import FIG2, everything
from scipy import stats
from test_triggers import Reactive

import seirs_fast as sf
from seirs_fast.cli.main import main
from seirs_fast.runs import executors

LOCAL = declare(lambda t, x, past: {"y": x.y * (1 - past(1).y)}, infectious=("y",))
RUNS = {
    "random": (FIG2.model, sf.Histories.random(30_000, seed=1), 400, {"t_eval": [3, 400]}),
    "bistable": (
        sf.example("zhang-chen-bistable").model,
        sf.Histories.random(2000, seed=1),
        300,
        {},
    ),
    "own delays": (
        FIG2.model,
        sf.Histories.random(5000, seed=1),
        200,
        {"parameters": {"tau": stats.uniform(3, 2)}},
    ),
    "triggered": (
        Reactive(),
        {"S": 4e5, "I": 100, "R": 4.6e6},
        3650,
        {"parameters": {"beta": np.linspace(1.1, 1.4, 300)}, "tol": 1e-4},
    ),
    "varying delay": (
        declare(lambda t, x, past: {"y": x.y * (1 - past(0.5 + x.y / 2).y)}, infectious=("y",)),
        sf.Histories.scaled({"y": lambda u: 1 - u}, {"y": np.linspace(0.1, 2, 1500)}),
        30,
        {},
    ),
    "lambdas": (
        LOCAL,
        sf.Histories.scaled({"y": lambda u: 1 - u}, {"y": np.linspace(0.1, 1, 20_000)}),
        90,
        {},
    ),
}


def run(name, **options):
    model, histories, t_end, own = RUNS[name]
    return sf.monte_carlo(model, histories, t_end, **own, **options)


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(**options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster,
        Client(cluster) as connected,
    ):
        yield connected


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.mark.parametrize("name", RUNS)
def test_the_bits_do_not_depend_on_who_does_the_work(name, client, processes):
    expected = everything(run(name, threads=1))
    with ThreadPoolExecutor(2) as threads:
        for options in (
            {"threads": 2},
            {"threads": 5},
            {"executor": threads},
            {"executor": processes},
            {"executor": client},
        ):
            assert everything(run(name, **options)) == expected


def test_summaries_merge_to_the_same_bits(client):
    local, remote = run("random", keep="summary"), run("random", keep="summary", executor=client)
    assert np.array_equal(local.quantiles([0.1, 0.5]), remote.quantiles([0.1, 0.5]))
    assert np.array_equal(local.members_with("persistent"), remote.members_with("persistent"))
    assert (local.steps, local.error, len(local)) == (remote.steps, remote.error, len(remote))


def test_tasks_in_flight_are_bounded():
    class Counting(ThreadPoolExecutor):
        futures, most = (), 0

        def submit(self, *args):
            self.futures = [*(f for f in self.futures if not f.done()), super().submit(*args)]
            self.most = max(self.most, len(self.futures))
            return self.futures[-1]

    with Counting(2) as pool:
        sf.monte_carlo(
            FIG2.model, sf.Histories.random(300_000, seed=1), 40, executor=pool, keep="summary"
        )
    assert 2 <= pool.most <= 4


def test_the_command_line_takes_a_scheduler(client, capsys):
    assert (
        main(
            [
                "montecarlo",
                "zhang-teng-fig1",
                "--members",
                "3000",
                "--json",
                "--scheduler",
                client.scheduler.address,
            ]
        )
        == 0
    )
    assert json.loads(capsys.readouterr().out)["shares"]["extinct"]["estimate"] == 1


def test_killing_a_dask_worker_loses_no_member(client):
    histories, victim = (
        sf.Histories.random(400_000, seed=2),
        next(iter(client.run(os.getpid).values())),
    )

    class Killing:
        """The cluster's own executor, which loses a worker while its fifth task is being sent."""

        submitted = 0

        def submit(self, *args):
            self.submitted += 1
            future = executor.submit(*args)
            if self.submitted == 5:
                os.kill(victim, signal.SIGKILL)
            return future

    executor, killing = client.get_executor(pure=False), Killing()
    survived = sf.monte_carlo(FIG2.model, histories, 400, executor=killing)
    assert killing.submitted > 5
    assert victim not in client.run(os.getpid, on_error="ignore").values()
    assert everything(survived) == everything(sf.monte_carlo(FIG2.model, histories, 400))


@pytest.fixture
def empty_cluster(monkeypatch):
    monkeypatch.setattr(executors, "_SECONDS_BETWEEN_COUNTS", 0.02)
    monkeypatch.setattr(executors, "_SECONDS_BEFORE_A_WARNING", 0.1)
    options = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp"}
    with (
        LocalCluster(
            n_workers=0,
            threads_per_worker=4,
            processes=False,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            **options,
        ) as cluster,
        Client(cluster, set_as_default=False, timeout=1) as connected,
    ):
        yield cluster, connected


def test_an_empty_cluster_is_reported_and_then_filled_as_it_grows(empty_cluster, monkeypatch):
    (cluster, connected), warnings, in_flight = empty_cluster, [], []
    monkeypatch.setattr(executors, "warn", lambda text: (warnings.append(text), cluster.scale(1)))
    monkeypatch.setattr(
        futures,
        "wait",
        lambda fs, *rest, wait=futures.wait: in_flight.append(len(fs)) or wait(fs, *rest),
    )
    histories = sf.Histories.random(200_000, seed=1)
    assert len(sf.monte_carlo(FIG2.model, histories, 40, executor=connected, threads=1)) == 200_000
    assert ["no workers" in text for text in warnings] == [True]
    assert (in_flight[0], max(in_flight)) == (2, 8)


@pytest.mark.parametrize("closing", [0, 1], ids=["cluster", "client"])
def test_a_cluster_that_closes_gives_one_message(empty_cluster, closing, monkeypatch):
    monkeypatch.setattr(executors, "warn", lambda text: empty_cluster[closing].close())
    for _ in ("during the run", "before it"):
        with pytest.raises(ConnectionError, match="The Dask cluster closed"):
            sf.monte_carlo(FIG2.model, sf.Histories.random(9), 4, executor=empty_cluster[1])


def interrupted(work):
    """Returns only if the work, which would take hours, gives way to Ctrl-C."""
    # A shell's background job starts with SIGINT ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT))
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        work()
    timer.join()


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_leaves_no_thread_running(threads):
    before = set(threading.enumerate())
    interrupted(
        lambda: sf.monte_carlo(
            FIG2.model,
            sf.Histories.random(10**6),
            4e6,
            step=0.1,
            threads=threads,
            progress=True,
            keep="summary",
        )
    )
    assert not set(threading.enumerate()) - before


def test_ctrl_c_stops_one_long_member_of_the_adaptive_driver():
    model = declare(lambda t, x, past: {"y": sf.where(x.y > 9, 0, sf.cos(t))})
    interrupted(lambda: sf.monte_carlo(model, {"y": 2}, 1e7, tol=1e-4))


def test_ctrl_c_leaves_no_task_on_the_cluster(client):
    interrupted(
        lambda: sf.monte_carlo(
            FIG2.model, sf.Histories.random(10**10), 400, keep="summary", executor=client
        )
    )
    for _ in range(300):
        if not any(client.processing().values()):
            break
        time.sleep(0.1)
    assert not any(client.processing().values())


def test_a_worker_keeps_the_globals_that_the_model_was_made_with():
    class Pickling(ThreadPoolExecutor):
        def submit(self, task, *arguments):
            return super().submit(task, *pickle.loads(pickle.dumps(arguments)))

    class Implied(sf.Model):
        compartments = ("S", "I")

        def rates(self, t, x, past):
            return {"S": 0, "I": -x.I}

        def implied_start(self, past):
            return {"I": share * past(0).S}

    share = 0.25
    model = Implied()
    share = 0.5
    with Pickling(1) as executor:
        found = sf.monte_carlo(model, {"S": 1}, 1, executor=executor)
    assert found.final["I"] == pytest.approx(0.25 / np.e, rel=1e-6)
