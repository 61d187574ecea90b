# The runs behind docs/results.md, as entries of params.yaml. The sample is as `nightcast init` sets it up.
sample:
etth1:
  source: ETTh1
  models: &all [naive, ridge, dlinear, timesmr_patch, timesmr_down, timemixer, timepro, unimixer, mr_transformer, ensemble]
exchange:
  source: Exchange
  models: *all
ettm1:
  source: ETTm1
  models: [naive, ridge, timesmr_down, unimixer, ensemble]
weather:
  source: Weather
  models: [naive, ridge, patchtst, timesmr_down, unimixer, ensemble]
etth1_float32:
  source: ETTh1
  horizons: [96]
  training: {precision: float32}
  models: [dlinear, timesmr_patch, timesmr_down, timemixer, timepro, unimixer, mr_transformer]
etth1_paper:
  source: ETTh1
  preset: paper
  horizons: [96]
  models: [timesmr_patch, timesmr_down, timemixer, timepro, unimixer]
etth1_paper_short:
  source: ETTh1
  preset: paper
  horizons: [24, 48]
  models: [mr_transformer]
m4_hourly:
  source: M4-Hourly
  models: &m4 [naive, ridge, timemixer]
m4_weekly:
  source: M4-Weekly
  models: *m4
