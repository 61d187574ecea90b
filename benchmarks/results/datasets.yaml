# The runs behind docs/results.md, as entries of params.yaml.
etth1:
  source: ETTh1
  models: [naive, ridge, timemixer, timesmr_down, timepro, unimixer, mr_transformer, dlinear, context_mlp, context_mlp_profile, ensemble]
exchange:
  source: Exchange
  models: [naive, ets, lightgbm, ridge, timemixer, timesmr_patch, timesmr_down, timepro, unimixer, mr_transformer, dlinear, context_mlp, context_mlp_profile, ensemble]
ettm1:
  source: ETTm1
  models: [naive, ridge, timesmr_down, context_mlp, context_mlp_profile, ensemble]
weather:
  source: Weather
  models: [naive, ridge, timesmr_down, context_mlp, context_mlp_profile, ensemble]
etth1_bfloat16:  # A processor without these instructions emulates them, several times as slowly.
  source: ETTh1
  horizons: [96]
  training: {precision: bfloat16}
  models: &mixed [timemixer, timesmr_down, timepro, unimixer, mr_transformer, context_mlp]
etth1_float32:
  source: ETTh1
  horizons: [96]
  training: {precision: float32}
  models: *mixed
etth1_paper:
  source: ETTh1
  preset: paper
  models: &papers [timesmr_patch, timesmr_down, timemixer, timepro, unimixer, mr_transformer]
ettm1_paper:
  source: ETTm1
  preset: paper
  models: *papers
etth1_paper_short:
  source: ETTh1
  preset: paper
  horizons: [24, 48]
  models: [mr_transformer]
m4_hourly:
  source: M4-Hourly
  models: &m4 [naive, ets, ridge, lightgbm, step_mlp, ensemble]
m4_weekly:
  source: M4-Weekly
  models: *m4
m4_hourly_paper:
  source: M4-Hourly
  preset: paper
  models: [timemixer]
m4_weekly_paper:
  source: M4-Weekly
  preset: paper
  models: [timemixer]
