"""`streamflow devices`."""

import contextlib
import dataclasses

from streamflow.cli.show import JsonFlag, printable, show_figures


def command(json: JsonFlag = False) -> None:
    """List the audio devices, the desktop's own first.

    Name one by its number, its name, or a part of its name.
    """
    from streamflow.io.devices.catalogue import NO_DEVICES, Catalogue
    from streamflow.io.devices.host import Host

    with contextlib.closing(Host()) as host:
        devices = Catalogue(host).devices
    if json:
        show_figures({"devices": [dataclasses.asdict(device) for device in devices]}, True)
        return
    if not devices:
        print(f"There are no audio devices. {NO_DEVICES}")
        return
    rows = [("number", "name", "inputs", "outputs", "rate", "system", "default")]
    for one in sorted(devices, key=lambda one: (not one.is_endpoint, one.monitor_of is not None)):
        default = ", ".join(["input"] * one.default_input + ["output"] * one.default_output)
        figures = one.number, one.name, one.inputs, one.outputs, f"{one.rate:g}", one.system, default
        rows.append(tuple(map(printable, figures)))  # type: ignore[arg-type]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(text.ljust(width) for text, width in zip(row, widths, strict=True)).rstrip())
