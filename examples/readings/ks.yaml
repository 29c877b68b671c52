# Plausible readings of what the paper leaves open about JPO on ks, on seeds that no reported result uses.
problems: [ks]
sizes: [32]
seeds: [100, 101, 102, 103]
methods:
  bfgs:
  bfgs-scipy-default: {name: bfgs, options: {gtol: 1e-5}}
  preset:
    name: jpo
    options: &preset
      {iterations: 1000, learning_rate: 0.001, standardize: false, blocks: [32, 32, 64, 64], hidden: [64, 64]}
  output-scale-0.3: {name: jpo, options: {<<: *preset, output_scale: 0.3}}
  output-scale-3: {name: jpo, options: {<<: *preset, output_scale: 3}}
  glorot: {name: jpo, options: {<<: *preset, initialization: glorot}}
  zero-output: {name: jpo, options: {<<: *preset, initialization: zero-output}}
  standardized: {name: jpo, options: {<<: *preset, standardize: true}}
  iterations-3000: {name: jpo, options: {<<: *preset, iterations: 3000}}
