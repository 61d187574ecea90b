# Where `fast` departs from `default`. `networks` stands for every architecture with no entry.
networks: {epochs: 3}
lightgbm: {rows: 60000, rounds: 80, rate: 0.18}
step_mlp: {rows: 120000, steps: 800, members: 1}
