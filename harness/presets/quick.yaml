# A small but real sweep: the paper's networks, with fewer sizes, seeds and iterations.
sizes: [4, 16, 64]
seeds: 2
methods:
  bfgs:
  gd:
  jpo:
problems:
  wave-packet:
    methods:
      jpo:
        options: {iterations: 1000, learning_rate: 0.001, standardize: false, blocks: [16, 16, 16, 16, 16], hidden: [64, 32]}
  billiards:
    sizes: [4, 16, 128]
    methods:
      jpo:
        options: {iterations: 2000, learning_rate: 0.0001, standardize: false, hidden: [128, 128, 128], frequencies: 4}
  ks:
    methods:
      jpo:
        options: {iterations: 500, learning_rate: 0.001, standardize: false, blocks: [32, 32, 64, 64], hidden: [64, 64]}
