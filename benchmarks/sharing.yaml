# What sharing is worth: auto on the hard problems at one budget per example, with and without it.
problems: [thin-film, seismic, lorenz96]
methods:
  auto:
  auto-alone: {name: auto, options: {share: false}}
sizes: [16, 256, 1024]
seeds: 3
budget: 2000
