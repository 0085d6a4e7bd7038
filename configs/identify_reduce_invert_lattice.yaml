# Identify, reduce, invert and filter, all in one stream.
#
# A loudspeaker is learned while it plays. The model is reduced; its inverse corrects the loudspeaker, and its lattice
# runs beside the loudspeaker as a twin. `flatness` reports what the correction leaves, and `likeness` how far the twin
# is from the real thing.
#
# The loudspeaker below is made up, so that the graph runs as it stands. For a measured one, at any rate:
#
#   streamflow run configs/identify_reduce_invert_lattice.yaml --set programme.seconds=20 \
#       --set speaker.type=channel --set speaker.in=eq --set speaker.path=$PWD/response.wav --set shrink.order=96
block_size: 1024
nodes:
  programme: {type: noise, rate: 48000, seconds: 6, level_db: -30}
  eq: {type: inverse_filter, in: programme, model: shrink, lookahead_ms: 20, band_hz: [100, 10000]}
  made_up:
    type: cascade_filter
    in: eq
    sos:
      - [0.9935, -1.987, 0.9935, 1, -1.98704, 0.98712]  # rolls off under 70 Hz
      - [1.0298, -1.9156, 0.9106, 1, -1.9156, 0.9404]   # a peak at 1.2 kHz
      - [0.9253, -1.4719, 0.7743, 1, -1.4719, 0.6996]   # a dip at 4 kHz
  speaker: {type: gain, in: made_up}
  mic: {type: select, in: speaker, channels: [1]}
  learn: {type: tib_identifier, input: eq, output: mic}
  shrink: {type: hankel_reducer, model: learn, order: 16, every_s: 1}
  twin: {type: lattice_filter, in: eq, model: shrink}
  flatness: {type: error_meter, in: mic, reference: programme, band_hz: [100, 10000], seconds: 2}
  likeness: {type: error_meter, in: twin, reference: mic, band_hz: [100, 10000], seconds: 2}
