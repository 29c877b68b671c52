# JPO with 1 to 256 examples for each network, at the size and the budget of `hard`.
sizes: [256]
seeds: 3
budget: 2000
methods:
  bfgs:
  jpo:
    grid: {examples_per_network: [1, 4, 16, 64, 256]}
problems: [billiards, lorenz96]
