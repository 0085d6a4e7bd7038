"""The identifier's part of the step from version 1, in which a tracker and its gate were one flat object each."""

from typing import Any

Items = dict[str, Any]

RENAMED = {
    "learning_settings": {"holds": "detects_double_talk"},
    "candidate": {"learner": "filter"},
    "fir_estimate": {
        "energy": "input_energy",
        "noise": "noise_power",
        "power": "output_power",
        "floor": "least_error_ratio",
    },
    "adaptive_fir": {
        "forget": "forgetting_factor",
        "bank": "partitions",
        "shares": "step_shares",
        "main": "main_partition",
        "ring": "input_spectra",
        "belief": "kalman_state",
        "trend": "momentum",
    },
    "least_squares_tib": {"hops_a_memory": "hops_per_memory", "known": "prior_gram", "lasting": "long_term_gram"},
    "direct_sums": {"floor": "regularisation"},
}


def least_squares_tib(old: Items) -> Items:
    """The sums now derive their lattices from the basis."""
    sums = old["sums"]
    return old | {"sums": _object(sums["$"], sums["items"], basis=old["basis"])}


def tracker(old: Items) -> Items:
    counts = old["counts"]
    buffers = _picked(old, "settings inputs outputs errors unusable", last_change="since")
    refresher = _picked(old, "failure", fit_job="job", frames_to_validation="trial_left")
    return _picked(old, "frozen frozen_error frozen_output", hop_signals="hop", in_gap="spoiled") | {
        "buffers": _object("signal_buffers", buffers),
        "detector": _detector(old["gate"]["items"], old["settings"]["items"]),
        "model": _object("adaptive_model", _picked(old, "timing estimate noise_shares", filter="learner")),
        "refresher": _object(
            "refresher",
            refresher,
            schedule=_schedule(old["schedule"]["items"], running=old["job"] is not None),
            counts=_picked(counts, "refreshes swaps changes failed_refreshes"),
        ),
        "hop_counts": _picked(counts, "", held="held_hops", clipped="clipped_hops", gaps="gaps_hops"),
    }


def _detector(gate: Items, settings: Items) -> Items:
    if gate["onset"] is None:
        state = "single_talk"
    elif gate["onset"] == gate["foreign"]:
        state = "confirmed"
    else:
        state = "double_talk" if gate["hold"] >= 0 else "pause"
    average = _picked(gate, "input output error", prediction="predicted", error_baseline="bar", hops="averaged")
    recent = _picked(
        gate,
        "",
        input="recent_input",
        peak_input="loudest",
        prediction="sought",
        prediction_envelope="envelope",
        cross_power="found",
    )
    counters = _picked(
        gate,
        "onset",
        enabled="holds",
        last_detection="last_suspect",
        hangover_left="hold",
        calm_hops="calm",
        consecutive_detections="unbroken",
        detections="suspect_hops",
    )
    return _object(
        "double_talk_detector",
        counters,
        state=state,
        hops_per_second=settings["second"] / settings["hop"],
        tolerance=settings["limits"]["items"]["tolerance"],
        average=_object("average_powers", average),
        recent=_object("recent_powers", recent),
    )


def _schedule(old: Items, running: bool) -> Items:
    items = _picked(
        old,
        "settings",
        clock="seen",
        last_refresh="last",
        backoff="gap",
        next_order_search="next_shrink",
        double_talk_frames="episode",
        double_talk_due="episode_due",
        least_error="best_error",
        least_error_ratio="best_ratio",
        detections_before="suspect_hops",
    )
    if old["due"] is not None:
        return _object("refresh_schedule", items, state="planned", due=old["due"])
    return _object("refresh_schedule", items, state="running" if running else "settled", due=old["last"])


def _picked(old: Items, kept: str, **old_names: str) -> Items:
    """The items named in `kept`, and others under new names."""
    return {name: old[name] for name in kept.split()} | {new: old[name] for new, name in old_names.items()}


def _object(tag: str, items: Items, **more: Any) -> Items:
    return {"$": tag, "items": items | more}
