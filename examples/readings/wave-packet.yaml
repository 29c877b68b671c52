# Plausible readings of what the paper leaves open about JPO on the wave packet, on seeds that no reported result uses.
problems: [wave-packet]
sizes: [32]
seeds: [100, 101, 102, 103]
methods:
  bfgs:
  preset:
    name: jpo
    options: &preset
      {iterations: 3000, learning_rate: 0.001, standardize: false, blocks: [16, 16, 16, 16, 16], hidden: [64, 32]}
  output-scale-0.3: {name: jpo, options: {<<: *preset, output_scale: 0.3}}
  output-scale-3: {name: jpo, options: {<<: *preset, output_scale: 3}}
  glorot: {name: jpo, options: {<<: *preset, initialization: glorot}}
  zero-output: {name: jpo, options: {<<: *preset, initialization: zero-output}}
  standardized: {name: jpo, options: {<<: *preset, standardize: true}}
  iterations-500: {name: jpo, options: {<<: *preset, iterations: 500}}
  rate-0.01: {name: jpo, options: {<<: *preset, learning_rate: 0.01}}
