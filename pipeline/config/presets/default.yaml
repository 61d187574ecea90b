# Where an architecture departs from the defaults of `Training`. No entry names a dataset.
naive: {all: {profile: none}}
seasonal_naive: {all: {profile: none}}
dlinear: {all: {learning_rate: 0.005}}
timemixer: {all: {learning_rate: 0.01}}
mr_transformer: {all: {learning_rate: 0.002}}
