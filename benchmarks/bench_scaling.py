"""How time and memory grow with ten times the length, the order and the channels.

Each figure is for a whole graph, from planning it to its summary: a noise source, the node, and a sink, in blocks of
1024 frames. The base is 10 s of one channel. For an FIR the order is its taps, and an identifier's channels are
separate. Refresh is off. Memory is the peak of what Python and NumPy allocate (`tracemalloc`) in a run of its own,
so it leaves out the interpreter and the libraries, which `bench_correct` counts.
"""

import tracemalloc
from collections.abc import Iterator

from harness import Row, best_seconds
from workloads import RATE, wav

from streamflow import Graph
from streamflow.lti import synthetic

SECONDS = 10
ORDERS = {"least squares": 32, "NLMS": 32, "adaptive FIR": 4096, "convolve": 6400}


def graph_of(work: str, seconds: int, order: int, channels: int) -> Graph:
    graph = Graph(1024)
    graph.add("x", "noise", rate=RATE, channels=channels, seconds=seconds)
    if work == "convolve":
        graph.add("node", "convolve", in_="x", path=wav(f"room{order}", synthetic.room(RATE, order)))
    else:
        keys = {"taps" if work == "adaptive FIR" else "order": order, "algorithm": "nlms" if work == "NLMS" else None}
        graph.add("y", "delay", in_="x", frames=3)
        graph.add("node", "tib_identifier", input="x", output="y", refresh_s=0, coupling="separate", **keys)
    graph.add("end", "null_out", in_="node")
    return graph


def peak_bytes(graph: Graph) -> int:
    tracemalloc.start()
    graph.run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def rows() -> Iterator[Row]:
    for work, order in ORDERS.items():
        sizes = (SECONDS, order, 1), (10 * SECONDS, order, 1), (SECONDS, 10 * order, 1), (SECONDS, order, 10)
        graphs = [graph_of(work, *size) for size in sizes]
        times = best_seconds(*(graph.run for graph in graphs), rounds=3)
        for figure, (base, *larger) in (("time", times), ("memory", list(map(peak_bytes, graphs)))):
            for what, value in zip(("length", f"order ({order})", "channels"), larger, strict=True):
                must = 1.1 if (figure, what) == ("memory", "length") else None
                label = f"{work}: {figure} at ten times the {what}"
                yield Row(label, value / base, must=must, lower_is_better=True, detail={"base": base})
