# A slow plant, predicted row by row and modelled at the end.
#
# The plant is made up, so that the graph runs as it stands. With a log of your own, replace the first five nodes by
#   log: {type: table_in, path: oven.csv, columns: [power, temperature]}
nodes:
  power: {type: noise, rate: 1, seconds: 400, level_db: 0}
  oven: {type: cascade_filter, in: power, b: [0, 0, 0.2], a: [1, -0.9]}
  draught: {type: noise, rate: 1, level_db: -30, seed: 1}
  temperature: {type: mix, in: [oven, draught]}
  log: {type: select, in: [power, temperature], channels: [1, 2]}
  predict: {type: predictor, in: log, inputs: 1, alarm_score: 5}
  predictions:
    type: table_out
    in: predict
    path: out/predicted.csv
    names: [temperature, predicted, innovation, score]
  learn: {type: sensor_identifier, in: log, inputs: 1, interim: false}
  model: {type: model_out, model: learn, path: out/oven.npz}
