"""Reading Ray's errors: why a task did not come back, and whether its own code may be the cause."""

import re

import ray

from distmc.runtime.tasks import Lost


def loss(error: Exception, node: str | None = None) -> Lost:
    """`node` is where the task's actor ran, if it had one that came up."""
    text = str(error)
    reason = f"{type(error).__name__}: {text}"
    if isinstance(error, ray.exceptions.OutOfMemoryError) or "node running low on memory" in text:
        return Lost(reason.partition("\n")[0], is_crash=_was_largest(text), is_memory=True)
    if isinstance(error, ray.exceptions.ActorDiedError):  # Ray raises this whether the actor died or its whole node.
        is_node_alive = any(each["NodeID"] == node and each["Alive"] for each in ray.nodes())
        return Lost(reason, is_crash=is_node_alive and not error.preempted)
    return Lost(reason, is_crash=isinstance(error, ray.exceptions.WorkerCrashedError))


def _was_largest(report: str) -> bool:
    """Whether Ray killed just one worker, the largest process on its node. True if Ray's report does not say.

    Ray kills the newest workers, whatever it was that filled the node.
    """
    killed = re.findall(r"Selected to kill:.*?\bpid=(\d+)", report)
    largest = re.search(r"memory users:.*\n(\d+)", report)
    return not killed or largest is None or killed == [largest[1]]
