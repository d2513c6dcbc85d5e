"""Running a function on several ranks over loopback."""

import datetime
import multiprocessing
import multiprocessing.connection
import os
import pickle
import tempfile
import time
import traceback
import warnings

import torch
import torch.distributed as dist

from torch_homo._backend import SlowPathWarning
from torch_homo._distributed import dtensor
from torch_homo._distributed.ranks import Ranks

# The ranks are forked from one server, which imports torch once and has started no threads.
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    ["torch._dynamo", "torch", "torch_homo", "pytest", "torch.distributed.tensor"]
)


class Failed(str):
    """In place of a rank's result: its traceback, or how it died."""


def shard(whole, ranks):
    """A copy of ``[..., x, y, z]``, which is a DTensor unless there is one rank."""
    if ranks.size == 1:
        return whole.clone()
    slabs = dtensor.chunks(whole.shape[-3], ranks)
    return dtensor.from_slab(whole[..., slabs.own, :, :].clone(), slabs)


def _rank(rank, size, backend, folder, timeout, environment, pipe, function, args):
    os.environ.clear()
    os.environ.update(environment, GLOO_SOCKET_IFNAME="lo0" if os.uname()[0] == "Darwin" else "lo")
    torch.set_num_threads(1)
    for kind in (SlowPathWarning, RuntimeWarning):
        warnings.simplefilter("error", kind)
    try:
        wait = datetime.timedelta(seconds=timeout)
        store = dist.FileStore(f"{folder}/store", size)
        store.set(f"here {rank}", "")  # a slow start must not use up a short time-out
        store.wait([f"here {other}" for other in range(size)])
        if backend == "nccl":
            os.environ["NCCL_SOCKET_IFNAME"] = "lo"
            torch.cuda.set_device(rank)
        dist.init_process_group(backend, store=store, rank=rank, world_size=size, timeout=wait)
        result = function(Ranks(dist.group.WORLD), *args)
    except BaseException:
        result = Failed(traceback.format_exc())
    pipe.send_bytes(pickle.dumps(result))
    if not isinstance(result, Failed):
        pipe.recv_bytes()  # the others may still be reading what this rank sent


def run(size, function, *args, timeout=120, check=True, backend="gloo"):
    """Each rank's ``function(ranks, *args)``; that must be at the top level of a module.

    The ranks are in the default process group, whose time-out is ``timeout``. If one fails, so does
    the test; with ``check=False`` its result is a :class:`Failed`.
    """
    with tempfile.TemporaryDirectory() as folder:
        pipes, processes, results = {}, [], [Failed("it hung")] * size
        for rank in range(size):
            ours, theirs = _CONTEXT.Pipe()
            setup = (rank, size, backend, folder, timeout, dict(os.environ), theirs, function, args)
            processes.append(_CONTEXT.Process(target=_rank, args=setup, daemon=True))
            processes[-1].start()
            theirs.close()
            pipes[ours] = rank
        waiting, deadline = set(pipes), time.monotonic() + 900
        try:
            while waiting and time.monotonic() < deadline:
                for pipe in multiprocessing.connection.wait(waiting, 1):
                    waiting.remove(pipe)
                    try:
                        results[pipes[pipe]] = pickle.loads(pipe.recv_bytes())
                    except EOFError:
                        results[pipes[pipe]] = Failed("it died")
        finally:
            for process in processes:
                process.kill()
                process.join()
    failures = [f"rank {r}: {each}" for r, each in enumerate(results) if isinstance(each, Failed)]
    assert not (check and failures), "\n".join(failures)
    return results
