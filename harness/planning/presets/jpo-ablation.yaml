# JPO with 1 to 64 examples for each network, at the budget of `hard`.
sizes: [64]
seeds: 5
budget: 2000
methods:
  bfgs:
  jpo:
    grid: {examples_per_network: [1, 4, 16, 64]}
problems: [billiards, lorenz96]
