"""Copies on a Dask cluster. Dask runs the task of a dead worker again, and that goes on from its checkpoint."""

import contextlib
import logging
import time
import uuid
from collections.abc import Callable, Generator, Sequence

from streamflow.errors import InputError, RunError, missing_extra
from streamflow.runtime.each.copies import Copy
from streamflow.runtime.each.work import Outcome, failure, run_copy

_CONNECT_S = 10


def _task(copy: Copy, run_name: str) -> Outcome:
    import distributed

    worker = distributed.get_worker()
    stop = distributed.Event(run_name, client=distributed.get_client())
    if copy.live:
        distributed.secede()  # a topic never ends, so it must not keep others from the worker's threads

    def told_to_stop() -> bool:
        """Also when the task has been cancelled, as when the command was killed: Dask cannot end a thread."""
        task = worker.state.tasks.get(key)
        return task is None or task.state == "cancelled" or bool(stop.is_set())

    key = worker.get_current_task()
    return run_copy(copy, told_to_stop, lambda text: worker.log_event(run_name, text))


def run_on_cluster(
    copies: Sequence[Copy], address: str, told_to_stop: Callable[[], bool], tell: Callable[[str], None]
) -> Generator[tuple[int, Outcome], None, None]:
    """Yields each copy's index and outcome as it ends. The workers must see the files under the same paths."""
    try:
        import distributed
    except ImportError:
        raise missing_extra("--cluster", "cluster") from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
    except ValueError as error:
        raise InputError(f"--cluster {address}: {error}. Write it as tcp://host:port") from None
    except OSError:
        raise RunError(f"no Dask scheduler answers at {address}") from None
    with client:
        name = f"streamflow-{uuid.uuid4().hex}"
        client.subscribe_topic(name, lambda event: tell(event[1]))
        if not client.nthreads():
            tell(f"the cluster at {address} has no workers yet; waiting for one")
        stop, stopping = distributed.Event(name, client=client), False
        futures = {k: client.submit(_task, copy, name, key=f"{name}-{k}") for k, copy in enumerate(copies)}
        while futures:
            if told_to_stop() and not stopping:
                stopping = True
                with contextlib.suppress(OSError):
                    stop.set()
                    if not client.nthreads():
                        return
            for index in [k for k, future in futures.items() if future.done()]:
                try:
                    outcome = futures.pop(index).result()
                except distributed.KilledWorker:
                    outcome = failure("its workers kept dying")
                except Exception as error:
                    outcome = failure(f"the cluster failed: {type(error).__name__}: {error}")
                yield index, outcome
            time.sleep(0.05)
