# What solving jointly is worth: auto on a whole set, auto on each example as a set of one, and plain search.
sizes: [16, 64, 256, 1024]
seeds: 1
budget: 2000
problems:
  thin-film: {options: {noise: 0.005, confine: true}}
  lorenz96: {options: {noise: 0.3, confine: true}}
methods:
  bfgs: {refinement: restarts}
  auto:
  auto-alone: {name: auto, options: {share: false}}
