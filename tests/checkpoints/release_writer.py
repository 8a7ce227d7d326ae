"""`python release_writer.py FOLDER` runs jobs with a released distmc, and keeps their checkpoints of many moments.

It first prints where its distmc lies. Then it takes a job's name from each line of its input, and echoes it when done.
One run serves for all moments: before a call of the function, the release's own code makes the file that Ctrl-C in that
call would leave. FOLDER/JOB gets `REPLIES.POINTS.ckpt`, named by the replies and the function's points so far;
`end.ckpt`, of the finished run; and `hashes.npy`, of all its points in order.
"""

import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
from release_jobs import JOBS, Recorder
from stopped import IS_FIRST_RELEASE

import distmc
from distmc.runtime import coordinator
from distmc.runtime.executor import InProcess
from distmc.runtime.run import Run

EVERY_REPLY_UP_TO = 40
GROWTH = 1.25  # Of the number of replies, between later stops.


def checkpoint_of(run):
    """None until the method has started."""
    if IS_FIRST_RELEASE:
        return coordinator.Coordinator.snapshot(mock.Mock(run=run), "interrupted")
    snapshot = getattr(coordinator, "snapshot", None) or coordinator._snapshot
    return snapshot(run, "interrupted")


def write(job, folder):
    recorder, tell, wait = Recorder(), Run.tell, InProcess.wait
    told = []  # The run, once for each reply.
    due = 1

    def counting_tell(run, reply):
        told.append(run)
        tell(run, reply)

    def saving_wait(executor, timeout):
        nonlocal due
        if len(told) >= due:
            due = len(told) + 1 if len(told) < EVERY_REPLY_UP_TO else GROWTH * len(told)
            if content := checkpoint_of(told[-1]):
                (folder / f"{len(told):05}.{len(recorder.hashes)}.ckpt").write_bytes(content)
        return wait(executor, timeout)

    folder.mkdir(parents=True)
    with mock.patch.object(Run, "tell", counting_tell), mock.patch.object(InProcess, "wait", saving_wait):
        job(recorder, checkpoint=folder / "end.ckpt")
    np.save(folder / "hashes.npy", recorder.hashes)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(distmc.__file__, flush=True)
    for name in map(str.strip, sys.stdin):
        write(JOBS[name], Path(sys.argv[1]) / name)
        print(name, flush=True)
