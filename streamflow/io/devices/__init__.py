"""Audio devices.

PortAudio is loaded only in a process of its own, the host. Its callback there never waits for the graph's GIL, a new
host sees devices that were plugged in since, and a host that hangs on a dead server can be killed.
"""

__all__: list[str] = []
