"""The simulated fields of a run, in chunks whose seeds do not depend on who simulates them."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from tailfield.estimators.networks.contract import TrainingSpec
from tailfield.estimators.networks.fields import Fields

CHUNK_SIZE = 100
SIBLINGS = 4  # Fields that share one draw of the parameters.


class Stream(IntEnum):
    """Independent streams of random numbers: four sets of fields, then the loop's own choices."""

    VALIDATION = 0  # Chooses the weights, and stops training.
    TRAINING = 1
    CALIBRATION = 2  # Sets the flags' limits and the combined estimate.
    REPORT = 3  # Used for nothing but the report's scores.
    BATCHES = 4

    def seed(self, seed: int, index: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(seed, spawn_key=(self.value, index))


class Chunk(NamedTuple):
    stream: Stream
    number: int

    def simulate(self, spec: TrainingSpec) -> Fields:
        siblings = 2 if self.stream is Stream.CALIBRATION else SIBLINGS  # It needs more draws.
        return spec.prior.simulate(CHUNK_SIZE, self.stream.seed(spec.seed, self.number), siblings)


def chunks(spec: TrainingSpec, *streams: Stream) -> list[Chunk]:
    """The chunks of these streams, in order. The held-out sets grow with the training set."""
    training = -(-spec.fields // CHUNK_SIZE)
    counts = {
        Stream.VALIDATION: min(1 + training // 32, 10),
        Stream.TRAINING: training,
        Stream.CALIBRATION: min(4 + training // 6, 60),
        Stream.REPORT: min(1 + training // 17, 20),
    }
    return [Chunk(stream, number) for stream in streams for number in range(counts[stream])]


def simulate_stream(spec: TrainingSpec, stream: Stream) -> Fields:
    return Fields.join([chunk.simulate(spec) for chunk in chunks(spec, stream)])
