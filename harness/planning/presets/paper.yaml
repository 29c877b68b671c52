# The whole grid of Holl and Thuerey's study, with its networks and learning rates.
# The paper states the number of iterations for ks alone; the others are ours.
# The other presets, and flags with no sweep file, start from the options that each pairing has here.
sizes: [2, 4, 8, 16, 32, 64, 128, 256]
seeds: 4
methods:
  bfgs:
  gd:
  jpo:
  supervised:
  neural-adjoint:
problems:
  wave-packet:
    seeds: 5
    methods:
      jpo:
        options: &wave-packet
          {iterations: 3000, learning_rate: 0.001, standardize: false, blocks: [16, 16, 16, 16, 16], hidden: [64, 32]}
      supervised: {options: *wave-packet}
      neural-adjoint:
        options: {iterations: 3000, learning_rate: 0.001, standardize: false}
  billiards:
    methods:
      jpo:
        options: {iterations: 2000, learning_rate: 0.0001, standardize: false, hidden: [128, 128, 128], frequencies: 4}
      supervised:
        options: &billiards
          {iterations: 2000, learning_rate: 0.001, standardize: false, hidden: [128, 128, 128], frequencies: 4}
      neural-adjoint: {options: *billiards}
  ks:
    seeds: 10
    methods:
      jpo:
        options: &ks
          {iterations: 1000, learning_rate: 0.001, standardize: false, blocks: [32, 32, 64, 64], hidden: [64, 64]}
      supervised: {options: *ks}
      neural-adjoint:
        options: {iterations: 1000, learning_rate: 0.001, standardize: false}
  fluid:
    sizes: [4, 8, 32, 128]
    methods:
      jpo:
        options: &fluid
          {iterations: 1000, learning_rate: 0.001, standardize: false, blocks: [16, 32, 32, 32], hidden: [64, 64], inputs: [target]}
      supervised: {options: *fluid}
      neural-adjoint:
        options: {iterations: 1000, learning_rate: 0.001, standardize: false, hidden_inputs: false}
  robotic-arm:
    methods:
      jpo:
        options: &robotic-arm
          {iterations: 1000, learning_rate: 0.001, standardize: false, hidden: [128, 128, 128]}
      supervised: {options: *robotic-arm}
      neural-adjoint: {options: *robotic-arm}
