"""Memory over a million distinct tokens, with the default cache."""

from . import gatepost, pipeline
from .lab import Lab

TOKENS = 1_000_000
# Already more than the cache holds.
READ_EVERY = 100_000


def study(lab: Lab) -> dict[str, float]:
    server = gatepost.start(lab)
    readings = []
    for first in range(0, TOKENS, READ_EVERY):
        # ES256, because signing a million with RSA takes many minutes.
        tokens = lab.credentials.sign("ES256", range(first, first + READ_EVERY))
        pipeline.require_allows(server, tokens)
        readings.append(server.megabytes())
    server.stop()
    return {
        "million: after 100,000 tokens, MB": readings[0],
        "million: after 1,000,000 tokens, MB": readings[-1],
        "million: highest reading / first": max(readings) / readings[0],
    }
