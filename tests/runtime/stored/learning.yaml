# The graph of the checkpoints beside it. Change none of these files: every later release must go on from them.
checkpoint: state.npz
nodes:
  song: {type: noise, rate: 1000, seconds: 4, level_db: -30}
  eq: {type: inverse_filter, in: song, model: shrink, lookahead_ms: 50, band_hz: [60, 400]}
  late: {type: delay, in: eq, frames: 5}
  speaker: {type: cascade_filter, in: late, b: [0.4, 1], a: [1, -0.9, 0.5]}
  exact: {type: tib_identifier, input: eq, output: speaker, order: 4, window_s: 2, max_taps: 64, hum_hz: 450}
  cheap: {type: tib_identifier, input: eq, output: speaker, order: 4, window_s: 2, max_taps: 64, algorithm: nlms}
  long: {type: tib_identifier, input: eq, output: speaker, taps: 48, window_s: 2}
  shrink: {type: hankel_reducer, model: long, order: 3, every_s: 0.5}
  twin: {type: lattice_filter, in: eq, model: shrink}
  copy: {type: model_filter, in: eq, model: cheap}
  back: {type: inverse_filter, in: speaker, model: shrink, purpose: recover, method: exact, lookahead_ms: 40}
  forecast: {type: predictor, in: speaker, alarm_score: 1e9}
  all: {type: select, in: [speaker, exact, cheap, long, twin, copy, back, forecast]}
  out: {type: array_out, in: all}
