# Plausible readings of what the paper leaves open about billiards, on seeds that no reported result uses.
plugins: [narrow_billiards.py]
sizes: [32]
seeds: [100, 101, 102, 103]
methods:
  bfgs:
  bfgs-scipy-default: {name: bfgs, options: {gtol: 1e-5}}
  jpo:
    options: {iterations: 2000, learning_rate: 0.0001, standardize: false, hidden: [128, 128, 128], frequencies: 4}
  supervised:
    options: &preset
      {iterations: 2000, learning_rate: 0.001, standardize: false, hidden: [128, 128, 128], frequencies: 4}
  supervised-4096: {name: supervised, options: {<<: *preset, training_examples: 4096}}
  neural-adjoint: {options: *preset}
problems:
  billiards:
  friction-1: {name: billiards, options: {friction: 1}}
  narrow-billiards:
