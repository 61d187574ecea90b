# The settings of the published runs, or the paper's where no run is known. Under each architecture, `all` applies
# to every dataset, an entry named after a catalog dataset overrides it, and `by_horizon` overrides that.
# docs/models.md lists what the papers leave open.

timesmr_patch:
  all:
    <<: &timesmr
      width: 512
      layers: 2
      sizes: [1, 4, 12, 24]
      cell: gru
      dropout: 0.5
      epochs: 15
      batch_size: 32
      learning_rate: 0.001
      schedule: halving
      patience: 3
    patch_width: 64
  ETTh1: {dropout: 0.8, epochs: 10}
  ETTh2: {layers: 1, epochs: 10, by_horizon: {336: {dropout: 0.7}}}
  ETTm1: {dropout: 0.7, epochs: 10, by_horizon: {336: {dropout: 0.8}, 720: {dropout: 0.8}}}
  ETTm2: {dropout: 0.7, epochs: 10, learning_rate: 0.0001}
  Weather: {dropout: 0.3, by_horizon: {336: {dropout: 0.5}, 720: {dropout: 0.5}}}
  Solar:
    layers: 1
    dropout: 0.3
    normalize: false
    by_horizon:
      336: {layers: 2, learning_rate: 0.0001}
      720: {layers: 2, learning_rate: 0.0001}
  METR-LA: {normalize: false, patience: 5}
  <<: &timesmr_datasets
    Exchange: {dropout: 0.8, learning_rate: 0.0001}
    ECL: {layers: 4, dropout: 0.3}
    Traffic: {layers: 4, dropout: 0.1, patience: 5}
    PEMS03: &sensors {dropout: 0.1, normalize: false}
    PEMS04: *sensors
    PEMS07: *sensors
    PEMSD7: {normalize: false}
    PEMS-BAY: {normalize: false, patience: 5}
  PEMS08: *sensors

timesmr_down:
  all: *timesmr
  ETTh1: {dropout: 0.7, epochs: 10, batch_size: 128, shards: 4}
  ETTh2: {epochs: 10, by_horizon: {336: {layers: 1}}}
  ETTm1: {dropout: 0.7, epochs: 10}
  ETTm2: {dropout: 0.7, epochs: 10, learning_rate: 0.0005}
  Weather: {learning_rate: 0.0005, by_horizon: {720: {learning_rate: 0.001}}}
  Solar:
    dropout: 0.3
    normalize: false
    by_horizon:
      192: {layers: 3, learning_rate: 0.0001}
      336: {layers: 3, learning_rate: 0.0001}
      720: {layers: 3, learning_rate: 0.0001}
  METR-LA: {dropout: 0.3, normalize: false, patience: 5}
  PEMS08: {layers: 3, normalize: false}
  <<: *timesmr_datasets

timemixer:
  all:
    width: 16
    feed_forward: 32
    blocks: 2
    dropout: 0.1
    epochs: 10
    batch_size: 128
    learning_rate: 0.01
    schedule: one_cycle
    warmup: 0.2
    patience: 10
    averaging: 0.99
    shards: 4
  ETTh2: {batch_size: 16}
  ETTm1: {batch_size: 16}
  ETTm2: {width: 32}
  Weather: {blocks: 3, epochs: 20}
  ECL: {blocks: 3, epochs: 20, batch_size: 32}
  Traffic: {blocks: 3, width: 32, feed_forward: 64, batch_size: 8}
  Solar:
    variables: together
    normalize: false
    blocks: 3
    width: 512
    feed_forward: 2048
    batch_size: 32
    learning_rate: 0.001
    patience: 3
  PEMS03: &timemixer_pems
    variables: together
    normalize: false
    halvings: 1
    blocks: 5
    width: 128
    feed_forward: 256
    batch_size: 32
    learning_rate: 0.003
    loss: mae
  PEMS04: *timemixer_pems
  PEMS07: *timemixer_pems
  PEMS08: *timemixer_pems
  M4-Hourly: &timemixer_m4 {halvings: 1, blocks: 4, width: 32, epochs: 50, steps_per_epoch: 40, loss: smape}
  M4-Daily: *timemixer_m4
  M4-Weekly: *timemixer_m4
  M4-Monthly: *timemixer_m4
  M4-Quarterly: *timemixer_m4
  M4-Yearly: *timemixer_m4

timepro:
  all:
    patch: 12
    stride: 6
    width: 32
    layers: 2
    directions: full
    open_start: false
    expansion: 4
    dropout: 0.1
    epochs: 10
    batch_size: 16
    learning_rate: 0.00005
    schedule: halving
    patience: 3
  ETTh1:
    width: 16
    learning_rate: 0.00007
    by_horizon:
      192: {width: 32, learning_rate: 0.00005, batch_size: 32}
      336: {width: 32, learning_rate: 0.00005, batch_size: 32}
      720: {learning_rate: 0.00005, batch_size: 32}
  ETTh2: {by_horizon: {720: {layers: 1, patch: 24, stride: 12}}}
  ETTm1: {by_horizon: {96: {layers: 1}}}
  ETTm2: {by_horizon: {192: {width: 16}, 336: {width: 16}, 720: {width: 16}}}
  Exchange:
    layers: 1
    width: 16
    learning_rate: 0.00003
    by_horizon:
      720: {learning_rate: 0.0002, epochs: 5, patch: 8, stride: 4}
  Weather:
    layers: 3
    patch: 6
    stride: 3
    batch_size: 32
    by_horizon:
      192: {width: 16, learning_rate: 0.00008}
      336: {width: 16, learning_rate: 0.00008}
      720: {width: 16, learning_rate: 0.00008, patch: 8, stride: 4}
  ECL:
    patch: 8
    stride: 4
    learning_rate: 0.0005
    by_horizon:
      192: {learning_rate: 0.0003}
      336: {learning_rate: 0.0003}
      720: {learning_rate: 0.0003, patch: 12, stride: 6}
  Solar: {width: 48, patch: 8, stride: 4, by_horizon: {192: {width: 64}}}

unimixer:
  all:
    patch: 16
    stride: 8
    width: 16
    global_factor: 32
    layers: 1
    heads: 8
    feed_forward: 16
    dropout: 0.1
    block_dropout: 0.1
    epochs: 50
    batch_size: 128
    learning_rate: 0.0001
    schedule: constant
    patience: 3
  ETTh1:
    by_horizon:
      192: {feed_forward: 128}
      336: {feed_forward: 32}
      720: {feed_forward: 64}
  ETTm1: &unimixer_ettm {heads: 2, feed_forward: 32}
  ETTm2: *unimixer_ettm
  Exchange: {layers: 2, global_factor: 16, feed_forward: 256, heads: 2, epochs: 5}
  Weather: {layers: 2, width: 32, global_factor: 16, feed_forward: 128, block_dropout: 0, schedule: halving}
  ECL: &unimixer_wide {layers: 3, width: 32, feed_forward: 128, learning_rate: 0.0005}
  Solar: *unimixer_wide

mr_transformer:
  all:
    width: 32
    heads: 2
    feed_forward: 64
    encoder_layers: 1
    decoder_layers: 2
    token_steps: 1
    shortcut: false
    filters: 64
    kernel: 24
    epochs: 6
    batch_size: 32
    learning_rate: 0.002
    schedule: halving
    patience: 3
    calendar_features: repeating
  ETTh1: &mr_hourly {token_steps: 4, shortcut: true}
  ETTh2: *mr_hourly
  ETTm1: &mr_quarter_hours {kernel: 32}
  ETTm2: *mr_quarter_hours
  Exchange: &mr_single_step
    lookback: 168
    kernel: 7
    by_horizon:
      48: {lookback: 336}
      96: {lookback: 336}
  ECL: &mr_wide {<<: *mr_single_step, kernel: 24, filters: 256}
  Traffic: *mr_wide
  Solar: {<<: *mr_wide, kernel: 48}

# The rivals: small versions under the training protocol that the five papers share.
dlinear:
  all: {normalize: false, epochs: 10, batch_size: 32, learning_rate: 0.005, schedule: halving, patience: 3}

patchtst:
  all:
    patch: 16
    stride: 8
    width: 16
    layers: 3
    heads: 4
    feed_forward: 128
    dropout: 0.3
    epochs: 10
    batch_size: 32
    learning_rate: 0.001
    schedule: halving
    patience: 3

itransformer:
  all:
    width: 256
    layers: 2
    heads: 8
    feed_forward: 256
    epochs: 10
    batch_size: 32
    learning_rate: 0.0001
    schedule: halving
    patience: 3

# No published run to follow: the shared protocol at its usual rate, with no date to memorise.
context_mlp:
  all: {learning_rate: 0.004, calendar_features: telling}
