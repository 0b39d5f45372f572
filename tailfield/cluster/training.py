"""Training on Ray: the driver passes fields from simulator actors to Ray Train's workers."""

import queue
import tempfile
import threading
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

from tailfield.cluster.compute import Compute, usable_cores
from tailfield.cluster.field_stream import FieldStream, stopped
from tailfield.cluster.runtime import connect
from tailfield.cluster.training_store import TrainingStore
from tailfield.cluster.training_worker import Job
from tailfield.errors import InputError
from tailfield.estimators.networks.chunks import Stream, chunks
from tailfield.estimators.networks.fields import Fields
from tailfield.estimators.networks.spec import NetworkSpec
from tailfield.estimators.networks.training import Checkpoint
from tailfield.feedback import say

_QUEUE_CHUNKS = 8
_MOST_SIMULATORS, _MOST_THREADS = 8, 4
_POLL_SECONDS = 0.5


@dataclass(frozen=True, eq=False)
class Trained:
    """The last checkpoint, and two sets of fields that training never saw."""

    last: Checkpoint
    calibration: Fields
    report: Fields


def train_on_ray(
    spec: NetworkSpec,
    store: TrainingStore,
    on_check: Callable[[Checkpoint], None],
    workers: int = 1,
    address: str | None = None,
    device: str = "auto",
) -> Trained:
    """Go on from the store's checkpoint. `on_check` sees each new one, once it is on disk."""
    with connect(Compute(max(workers, usable_cores()), address)):
        device, threads, spare = _share_out(workers, device)
        with closing(FieldStream(spec, store, spare)) as stream:
            run = _Run(spec, store, on_check, workers, device, threads)
            for fields in stream(chunks(spec, Stream.VALIDATION, Stream.TRAINING)):
                if not run.feed(fields):
                    break
            held_out = []
            for fields in stream(chunks(spec, Stream.CALIBRATION, Stream.REPORT)):
                held_out.append(fields)
                run.listen()
            last, split = run.finish(), len(chunks(spec, Stream.CALIBRATION))
            return Trained(last, Fields.join(held_out[:split]), Fields.join(held_out[split:]))


def _share_out(workers: int, device: str) -> tuple[str, int, int]:
    """The device, each worker's threads, and the CPUs left for simulators."""
    import ray

    have = ray.cluster_resources()
    cpus, gpus = int(have.get("CPU", 0)), int(have.get("GPU", 0))
    if cpus < workers or (device == "cuda" and gpus < workers):
        raise InputError(
            f"Ray has {cpus} CPUs and {gpus} GPUs, too few for {workers} workers with --device "
            f"{device}; use fewer --workers, or --device cpu."
        )
    device = "cuda" if device != "cpu" and gpus >= workers else "cpu"
    smallest = min(node["Resources"].get("CPU") or cpus for node in ray.nodes() if node["Alive"])
    threads = 1 if device == "cuda" else int(max(1, min(smallest // (2 * workers), _MOST_THREADS)))
    spare = min(cpus - workers * threads, _MOST_SIMULATORS)
    say(f"Ray Train workers: {workers} on {device}. Simulator actors: {max(spare, 1)}.")
    return device, threads, spare


class _Run:
    """Ray Train's `fit` blocks, so it has a thread while the caller feeds it and listens."""

    def __init__(
        self,
        spec: NetworkSpec,
        store: TrainingStore,
        on_check: Callable[[Checkpoint], None],
        workers: int,
        device: str,
        threads: int,
    ) -> None:
        from ray.util.queue import Queue

        self.spec, self.store, self.on_check = spec, store, on_check
        self.last = store.checkpoint()
        self.error: Exception | None = None
        self.feeds = [Queue(_QUEUE_CHUNKS, {"num_cpus": 0}) for _ in range(workers)]
        self.news = Queue(actor_options={"num_cpus": 0})
        job = Job(spec, self.last, self.feeds, self.news, device, threads)
        self.thread = threading.Thread(target=self._fit, args=(job,), daemon=True)
        self.thread.start()

    @property
    def finished(self) -> bool:
        return self.last is not None and self.last.finished(self.spec)

    def feed(self, fields: Fields) -> bool:
        """Give every worker a chunk, waiting for room. False once training wants no more."""
        waiting = list(self.feeds)
        while waiting and not self.finished:
            try:
                waiting[-1].put(fields, timeout=_POLL_SECONDS)
                waiting.pop()
            except queue.Full:
                pass
            self.listen()
        return not self.finished

    def listen(self) -> None:
        error = self.error  # Read first, so that the last checkpoint before it is not missed.
        while not self.news.empty():
            self.last = Checkpoint.from_bytes(self.news.get())
            self.store.add_checkpoint(self.last)
            self.on_check(self.last)
        if error is not None:
            raise stopped("Training", error) from error

    def finish(self) -> Checkpoint:
        while self.thread.is_alive():
            self.thread.join(_POLL_SECONDS)
            self.listen()
        self.listen()
        assert self.last is not None
        return self.last

    def _fit(self, job: Job) -> None:
        from ray.train import RunConfig, ScalingConfig
        from ray.train.v2.api.data_parallel_trainer import DataParallelTrainer

        gpus = int(job.device == "cuda")
        scaling = ScalingConfig(
            num_workers=len(job.feeds),
            use_gpu=bool(gpus),
            resources_per_worker={"CPU": job.threads, "GPU": gpus},
        )
        try:
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
                run = RunConfig(name="tailfield", storage_path=scratch)
                DataParallelTrainer(job.run, scaling_config=scaling, run_config=run).fit()
        except Exception as error:
            self.error = error
