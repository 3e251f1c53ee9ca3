"""Sweeps on threads, in processes and on a Dask cluster."""

import concurrent.futures
import multiprocessing
import os
import signal
import threading

import joblib
import numpy as np
import pytest
import threadpoolctl

import kwant_bgf as bgf
from kwant_bgf._common import sweep as sweeps
from kwant_bgf._common.sweep import Resources
from kwant_bgf._common.threads import default_threads, serial_blas
from kwant_bgf._lead.solver import LeadJob, LeadSolver

from ..support.blocks import CHAIN, chain_selfenergy, chern
from ..support.checks import assert_close

ENERGIES = np.linspace(-3, 3, 3000)


@pytest.fixture(autouse=True)
def many_chunks(monkeypatch):
    monkeypatch.setattr(sweeps, "CHUNK_BYTES", 64 * 300)


@pytest.fixture
def lead():
    """Its value function cannot be pickled."""
    import kwant

    chain = kwant.lattice.chain(norbs=1)
    builder = kwant.Builder(kwant.TranslationalSymmetry([1]))
    builder[chain(0)] = lambda site, mu: -mu
    builder[chain.neighbors()] = -1
    return bgf.Lead(builder)


def check(lead, **options):
    sigma = lead.selfenergy(ENERGIES, params={"mu": 0.1}, **options)
    assert_close(sigma[:, 0, 0], chain_selfenergy(ENERGIES + 0.1), rtol=1e-11)


def blas_threads():
    return [x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas"]


@pytest.fixture
def threaded_blas():
    with threadpoolctl.threadpool_limits(2, "blas"):
        yield


def test_threads_agree_and_hold_blas_to_one_thread(threaded_blas):
    solver, seen, before = LeadSolver(chern(1, 0.3)), set(), blas_threads()

    def job(solver, energies):
        seen.add((threading.get_ident(), max(blas_threads(), default=1)))
        return solver.solve(energies, "green")

    results = [
        sweeps.sweep([LeadJob(solver, job)], (1, 300, 2, 2), complex, ENERGIES[::10], Resources(n))
        for n in (1, 3)
    ]
    assert_close(results[0].values, results[1].values, 1e-13)
    assert len(seen) > 1 and {count for _, count in seen} == {1} and blas_threads() == before


def test_blas_gets_its_threads_back_if_the_first_of_two_holds_ends_first(threaded_blas):
    before, has_entered, may_leave = blas_threads(), threading.Event(), threading.Event()

    def hold():
        with serial_blas():
            has_entered.set()
            may_leave.wait(60)

    second = threading.Thread(target=hold)
    with serial_blas():
        second.start()
        has_entered.wait(60)
    may_leave.set()
    second.join()
    assert blas_threads() == before


def test_the_default_number_of_threads(monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 3)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert default_threads() == 3
    for limit, expected in ("2,1", 2), ("7", 3), ("", 3):
        monkeypatch.setenv("OMP_NUM_THREADS", limit)
        assert default_threads() == expected


def test_one_object_in_many_threads():
    edge = bgf.SemiInfinite.from_blocks(CHAIN)
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        results = list(pool.map(edge.selfenergy, np.split(ENERGIES, 30)))
    assert_close(np.ravel(results), chain_selfenergy(ENERGIES), rtol=1e-11)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_fork_in_the_middle_of_a_sweep(lead):
    check(lead, threads=2)
    child = multiprocessing.get_context("fork").Process(
        target=check, args=(lead,), kwargs={"threads": 2}
    )
    with serial_blas():
        child.start()
    child.join(120)
    assert child.exitcode == 0


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_stops_the_workers_inside_their_chunks(monkeypatch, threads):
    """Each chunk would never end."""
    solver = LeadSolver(CHAIN, method="recursive", steps=10**12)
    started, stopped = threading.Semaphore(0), threading.Semaphore(0)

    def job(solver, energies):
        try:
            started.release()
            return solver.solve(energies, "green")
        finally:
            stopped.release()

    def interrupt():
        for _ in range(threads):
            started.acquire()
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            threading.Thread(target=interrupt).start()
            sweeps.sweep(
                [LeadJob(solver, job)], (1, 3000, 1, 1), complex, ENERGIES + 1j, Resources(threads)
            )
    finally:
        signal.signal(signal.SIGINT, previous)
    assert all(stopped.acquire(timeout=60) for _ in range(threads))


def test_an_executor_that_cancels_its_work_ends_the_sweep(lead):
    """Its only worker is busy until after the sweep's chunks have been cancelled."""
    release = threading.Event()

    class CancelledWhileBusy(concurrent.futures.ThreadPoolExecutor):
        def submit(self, *task):
            future = super().submit(*task)
            future.cancel()
            return future

    with CancelledWhileBusy(1) as pool:
        concurrent.futures.ThreadPoolExecutor.submit(pool, release.wait, 60)
        try:
            with pytest.raises(concurrent.futures.CancelledError, match="cancelled"):
                check(lead, executor=pool)
        finally:
            release.set()


def test_progress(lead, capsys):
    check(lead)
    assert not capsys.readouterr().err
    check(lead, progress=True)
    assert "3.00k/3.00k" in capsys.readouterr().err


def test_a_process_pool(lead):
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        check(lead, executor=pool)
        edge, k = bgf.SemiInfinite(bgf.models.chern_insulator(), (1, 0)), np.linspace(-3, 3, 7)
        remote = edge.spectral_density(ENERGIES[::30] + 0.1j, k, executor=pool)
    assert_close(remote, edge.spectral_density(ENERGIES[::30] + 0.1j, k), rtol=1e-11)


def _die_once(marker, function, *arguments):
    try:
        marker.touch(exist_ok=False)
    except FileExistsError:
        return function(*arguments)
    os.kill(os.getpid(), signal.SIGKILL)


def test_a_dask_cluster_that_loses_a_worker(lead, tmp_path):
    from dask.distributed import Client, LocalCluster

    class KillsOnTheFourthChunk(concurrent.futures.Executor):
        submitted = 0

        def submit(self, *task):
            self.submitted += 1
            prefix = (_die_once, tmp_path / "killed") if self.submitted == 4 else ()
            return client.get_executor(pure=False).submit(*prefix, *task)

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, local_directory=tmp_path, **options)
    with cluster, Client(cluster) as client:
        check(lead, executor=client.get_executor())
        check(lead, executor=client)
        check(lead, executor=KillsOnTheFourthChunk())
    assert (tmp_path / "killed").exists()
