# Plausible readings of what the paper leaves open about supervised training on the fluid, on seeds that no reported
# result uses.
problems: [fluid]
sizes: [32]
seeds: [100, 101]
methods:
  bfgs:
  preset:
    name: supervised
    options: &preset
      {iterations: 1000, learning_rate: 0.001, standardize: false, blocks: [16, 32, 32, 32], hidden: [64, 64], inputs: [target]}
  both-inputs: {name: supervised, options: {<<: *preset, inputs: [initial, target]}}
  pairs-128: {name: supervised, options: {<<: *preset, training_examples: 128}}
