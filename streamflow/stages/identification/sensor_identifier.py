"""Node `sensor_identifier`."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import Field

from streamflow.arrays import Array, with_rows
from streamflow.errors import InputError, StreamflowWarning
from streamflow.io.timing.timestamps import timestamps_of
from streamflow.lti.sensors.records import MAX_SENSOR_COLUMNS, MAX_SENSOR_ORDER, is_known, rows_needed, standardised
from streamflow.stages.contract import Context, FilterParams, Format, ModelFormat, ParamError, Stage
from streamflow.stages.jobs import Job

if TYPE_CHECKING:
    from streamflow.lti.sensors.changes import Change
    from streamflow.lti.sensors.fitting import SensorFit
    from streamflow.lti.sensors.running import RunningModel

_MEMORIES_KEPT = 8  # time constants of forgetting in the window; an older row would weigh under 0.04%
_LEAST_EXCITATION = 0.2  # of the inputs' level in the rows last fitted; a quieter window does not replace those
_LEAST_ROWS_BETWEEN_SEARCHES = 2000  # once the stream is long: a search for order and delay costs many fits
_POOR_DB = -3.0  # an error of half the outputs' variance
_CHECK_ROWS = 32  # the residual is looked at in stretches of so many rows
_SUSPECT = 2.0  # a stretch with this many times the model's RMS error brings the next fit forward
_MEASURED_CHECKS = 32.0  # the memory of the measured error
_STRONGER = 1.1  # a response within this factor of the old one is only said to differ


class SensorIdentifierParams(FilterParams):
    inputs: int = Field(1, ge=1, le=MAX_SENSOR_COLUMNS)
    """How many of the channels, the first ones, are inputs. The rest are outputs."""
    order: int | None = Field(None, ge=0, le=MAX_SENSOR_ORDER)
    """The most states, the bulk delay aside. By default, as many as the rows support."""
    memory_s: float | None = Field(None, gt=0, le=1e12)
    """The time constant of forgetting. By default all the rows in the window count alike, back to the last change of
    the plant."""
    window_rows: int = Field(16384, ge=200, le=200_000)
    """A model is fitted to at most this many rows: the latest in which the inputs moved."""
    interim: bool = True
    """Publish models as the rows come. If false there is one, at the end, and no residual; that is faster."""


class SensorIdentifier(Stage[SensorIdentifierParams]):
    """Learns a model from slow signals with offsets and missing values. Delay, order and poles are found.

    Its signal is the residual: each output less what the model of the rows before it simulates, or NaN while there is
    no model. When the plant changes it says so, and learns from the rows since.
    """

    Params = SensorIdentifierParams
    state_names = (
        "ring", "rows", "stretch", "levels", "next_fit", "next_search", "fit", "job", "running", "fits", "failure",
        "first_row", "stretch_end", "blank_rows", "changes", "last_change", "unchecked", "checks", "measured",
        "suspicions",
    )  # fmt: skip
    first_row = 0
    """The frame of the last change. Earlier ones are not fitted."""
    stretch_end = 0
    blank_rows = 0
    """Frames with no value at all, such as those that fill a gap. Users do not count them as rows."""
    changes = 0
    last_change = 0
    """The row of the last change, from 1."""
    unchecked: Array | None = None
    checks = 0
    measured: Array | None = None
    """The recent mean square of the residual."""
    suspicions = 0
    """Checks in a row at which the residual was too large."""

    def plan(self, inputs: list[Format]) -> Format:
        (given,), m = inputs, self.params.inputs
        if not 1 <= given.channels - m <= MAX_SENSOR_COLUMNS:
            message = f"that leaves {max(given.channels - m, 0)} of the {given.channels} channel(s) as outputs"
            raise ParamError("inputs", message, f"There must be 1 to {MAX_SENSOR_COLUMNS}.")
        stamps = timestamps_of(given.extras, given.rate)
        self._format = ModelFormat(stamps.rate if stamps else given.rate, m, given.channels - m)
        self._names = given.names or tuple(str(k + 1) for k in range(given.channels))
        self._memory = self.params.memory_s and self.params.memory_s * given.rate
        if self._memory and self._memory < rows_needed(m):
            advice = f"Give at least {rows_needed(m) / given.rate:g}."
            raise ParamError("memory_s", f"this is {self._memory:.3g} rows, too few for a model", advice)
        return replace(given, channels=given.channels - m, names=tuple(f"{name}_residual" for name in self._names[m:]))

    def plan_models(self, inputs: list[Format]) -> ModelFormat:
        return self._format

    def prepare(self, context: Context) -> None:
        from streamflow.lti.sensors import fitting, running

        self._jobs, self._sensor_fit, self._start_running = context.jobs, fitting.sensor_fit, running.RunningModel
        window = int(min(self.params.window_rows, _MEMORIES_KEPT * (self._memory or np.inf)))
        self.ring, self.rows = np.zeros((window, len(self._names))), 0
        self.stretch, self.levels = self.ring[:0].copy(), np.zeros(self.params.inputs)
        self.next_fit = self.next_search = 2 * rows_needed(self.params.inputs)
        self.fit: SensorFit | None = None
        self.running: RunningModel | None = None
        self.job: Job | None = None
        self.fits, self.failure = 0, ""

    def process(self, *blocks: Array) -> Array:
        (block,), m, done = blocks, self.params.inputs, 0
        out = np.full((len(block), self._format.outputs), np.nan)
        while done < len(block):
            at = self.rows % len(self.ring)
            count = min(len(block) - done, len(self.ring) - at, 1 if self.job else self.next_fit - self.rows)
            count = min(count, _CHECK_ROWS - self.rows % _CHECK_ROWS if self.running else count)
            part = self.ring[at : at + count] = block[done : done + count]
            if self.running:
                out[done : done + count] = part[:, m:] - self.running.simulate(part[:, :m])
            self.blank_rows += _blank_rows(part)
            done, self.rows = done + count, self.rows + count
            if self.running:
                self._check(out[done - count : done], self.running.model.noise_level)
            if self.rows >= self.next_fit and not self.job:
                self._start_fit()
            if self.job and self._jobs.ready(self.job, self.rows):
                self._take(self.job)
        return out

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {"ring": self.ring[: self.rows].copy()}

    def set_state(self, state: Mapping[str, Any]) -> None:
        window = len(self.ring)
        super().set_state(state)
        self.ring = with_rows(self.ring, window)

    def _check(self, residual: Array, noise_level: Array) -> None:
        """Measure the error. While it is too large, fit early: after 1, 2, 4, ... stretches, as a change may be why."""
        self.unchecked = np.concatenate([residual[:0] if self.unchecked is None else self.unchecked, residual])
        if self.rows % _CHECK_ROWS:
            return
        known = is_known(self.unchecked)
        squares = np.sum(np.where(known, self.unchecked, 0) ** 2, axis=0) / np.maximum(known.sum(axis=0), 1)
        self.unchecked = None
        if not known.any():
            return
        before, self.checks = squares if self.measured is None else self.measured, self.checks + 1
        self.measured = before + known.any(axis=0) * (squares - before) / min(self.checks, _MEASURED_CHECKS)
        self.suspicions = self.suspicions + 1 if np.any(squares > (_SUSPECT * noise_level) ** 2) else 0
        if self.suspicions > 1 and self.suspicions.bit_count() == 1 and not self._memory:
            self.next_fit = self.rows

    def _window(self) -> Array:
        held = min(self.rows - self.first_row, len(self.ring))
        return np.roll(self.ring, -self.rows, axis=0)[len(self.ring) - held :]

    def _renew_stretch(self) -> bool:
        """Take the window as the rows to fit, unless the plant has stood still or been unseen for most of it."""
        window, m = self._window(), self.params.inputs
        levels = standardised(window[:, :m])[2]
        known = [np.count_nonzero(is_known(rows[:, m:])) for rows in (window, self.stretch)]
        if self.levels.any() and (
            np.all(levels <= _LEAST_EXCITATION * self.levels) or known[0] < _LEAST_EXCITATION * known[1]
        ):
            return False
        self.stretch, self.levels, self.stretch_end = window, levels, self.rows
        return True

    def _arguments(self, search: bool) -> tuple[Any, ...]:
        inputs, outputs = np.hsplit(self.stretch, [self.params.inputs])
        return inputs, outputs, self.params.order, self._memory, None if search else self.fit, not self._memory

    def _start_fit(self) -> None:
        """The search for a structure is repeated as the rows grow fourfold; in between, the fit is only refined."""
        held = min(self.rows - self.first_row, len(self.ring))
        self.next_fit = self.rows + max(10, int(min(held / 8, (self._memory or np.inf) / 4)))
        if self._renew_stretch() and self.params.interim:
            search = self.rows >= self.next_search
            if search:
                longest = max(len(self.ring), _LEAST_ROWS_BETWEEN_SEARCHES)
                self.next_search = self.rows + min(3 * (self.rows - self.first_row), longest)
            self.job = self._jobs.submit(self.rows, self.rows, self._sensor_fit, *self._arguments(search))

    def _take(self, job: Job) -> None:
        self.job, self.failure = None, (job.error or "").removeprefix("InputError: ")
        if job.error is None:
            m = self.params.inputs
            self.fit, self.fits = job.result, self.fits + 1
            if job.result.change:
                self._start_after(job.result.change)
            model = replace(
                job.result.model, rate=self._format.rate, input_names=self._names[:m], output_names=self._names[m:]
            )
            self.running = self._start_running(model, *np.hsplit(self._window(), [m]))
            self.publish(model, self.rows)

    def _start_after(self, change: "Change") -> None:
        """Forget the rows before a change, and say so."""
        self.stretch, self.changes = self.stretch[change.row :], self.changes + 1
        self.first_row = max(self.stretch_end - len(self.stretch), 0)
        self.levels = standardised(self.stretch[:, : self.params.inputs])[2]
        self.next_fit = self.rows + max(10, len(self.stretch) // 8)
        self.next_search = self.rows + len(self.stretch)
        self.checks, self.measured, self.suspicions = 0, None, 0
        self.last_change = self.first_row + 1 - (self.blank_rows - _blank_rows(self._window()))
        how = f"{change.strength:.2g} times as strongly"
        if 1 / _STRONGER < change.strength < _STRONGER:
            how = "differently, or from another level"
        text = (
            f"the plant changed at about row {self.last_change}: '{self._names[self.params.inputs + change.output]}' "
        )
        text += f"now answers its inputs {how}. The model is learned again from that row on"
        warnings.warn_explicit(text, StreamflowWarning, __file__, 0)  # `warn` would remember every text

    def flush(self) -> None:
        if self.rows:
            self._renew_stretch()
            self._take(self._jobs.run_now(self._sensor_fit, *self._arguments(search=True)))
        if self.running is None or self.fit is None:
            raise InputError(self.failure or "no rows came")
        model, remarks = self.running.model, []
        if self.failure:
            remarks.append(f"the last fit failed, and the model before it stands: {self.failure}")
        if (self.fit.record_error_db or model.error_db or 0) > _POOR_DB:
            remarks.append("the inputs explain less than half of the outputs' variance, so this model is poor")
        for name in np.array(model.input_names)[model.input_level == 0]:
            remarks.append(f"the input '{name}' never changes, so the model gives it no effect")
        for remark in remarks:
            warnings.warn(remark, StreamflowWarning, stacklevel=1)

    def summary(self) -> dict[str, Any]:
        if self.running is None or self.fit is None:
            return {"fits": 0, "waiting_because": self.failure or None}
        model = self.running.model
        errors = model.noise_level * (np.nan if self.fit.optimism is None else self.fit.optimism)
        unknown = [name for name, error in zip(model.output_names, errors, strict=True) if np.isnan(error)]
        return {
            "order": model.system.order,
            "delay_rows": model.delay,
            "error_db": model.error_db,
            "rms_error": None if len(unknown) == len(errors) else [None if np.isnan(x) else x for x in errors.tolist()],
            "error_on_new_rows_unknown_for": unknown,
            "rms_error_on_record": model.noise_level.tolist(),
            "rms_residual": None if self.measured is None else np.sqrt(self.measured).tolist(),
            "rows_fitted": len(self.stretch),
            "fits": self.fits,
            "changes": self.changes,
            "last_change_row": self.last_change or None,
        }


def _blank_rows(rows: Array) -> int:
    return int(np.count_nonzero(np.isnan(rows).all(axis=1)))
