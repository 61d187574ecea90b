# Where an architecture departs from the defaults of `Training`. No entry names a dataset.
naive: {all: {profile: none, reversion: 0}}
seasonal_naive: {all: {profile: none, reversion: 0}}
dlinear: {all: {learning_rate: 0.005}}
timemixer: {all: {learning_rate: 0.01}}
mr_transformer: {all: {learning_rate: 0.002}}
unimixer: {all: {learning_rate: 0.002}}
# It learns a profile of its own, which follows the window's level, and so errs unlike the others.
context_mlp: {all: {learning_rate: 0.004, profile: none, calendar_features: telling}}
