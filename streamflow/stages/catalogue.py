"""The built-in nodes. A graph names one by its type, which is the name of its module."""

NODE_TYPES = {
    "alarms": ("watch",),
    "filters": ("cascade_filter", "channel", "convolve", "lattice_filter", "model_filter"),
    "identification": ("sensor_identifier", "tib_identifier"),
    "inversion": ("correction_guard", "error_meter", "inverse_filter", "place_collector"),
    "prediction": ("predictor",),
    "reduction": ("hankel_reducer",),
    "sources_and_sinks": (
        "array_in",
        "array_out",
        "file_in",
        "file_out",
        "model_in",
        "model_out",
        "noise",
        "null_out",
        "sweep",
        "table_in",
        "table_out",
    ),
    "sources_and_sinks.devices": ("audio_duplex", "audio_in", "audio_out", "system_in"),
    "sources_and_sinks.mqtt": ("mqtt_in", "mqtt_out"),
    "utilities": ("delay", "gain", "mix", "select"),
}
"""By the package of `streamflow.stages` that they lie in."""

NODE_MODULES = {name: f"streamflow.stages.{package}.{name}" for package, names in NODE_TYPES.items() for name in names}
