# auto and plain search on the problems that auto was developed on, with the seeds that its development used.
plugins: [development.py]
problems:
  [damped-tones, lines, dipoles, transit, fm-synthesis, pendulum, map-lattice, phase-retrieval, sensor-network, spring-chain]
methods: [auto, bfgs, multistart-gauss-newton]
sizes: [64]
seeds: [100]
budget: 2000
refinement: restarts
