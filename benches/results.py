"""What a run found."""

from dataclasses import dataclass, field
from statistics import median

from .load import Sample


@dataclass
class Measured:
    """One row, with a sample for each round."""

    label: str
    idle_megabytes: float
    megabytes: float = 0
    # CPU µs a request, while each credential came for the first time.
    warm_up: float = 0
    samples: list[Sample] = field(default_factory=list)

    def median(self) -> Sample:
        return Sample(
            median(sample.cpu_microseconds for sample in self.samples),
            median(sample.per_second for sample in self.samples),
            median(sample.p99_milliseconds for sample in self.samples),
        )


@dataclass
class Results:
    machine: dict[str, str]
    rounds: int
    seconds: int
    rows: dict[str, Measured] = field(default_factory=dict)
    # What the studies found.
    figures: dict[str, float] = field(default_factory=dict)
