# Every method at one cost: 500 simulator calls per example, refinement and training data included.
# The networks are the paper's. multistart-bfgs is sized to use the budget. The two methods that train on
# pairs get 32 per example, not the one of `paper`; memory, not the budget, is what limits those.
sizes: [128]
seeds: 3
budget: 500
methods:
  bfgs:
  gd:
  levenberg-marquardt:
  multistart-bfgs:
    options: {samples: 250, starts: 8}
  differential-evolution:
  jpo:
  jpo-fallback:
  supervised:
    options: {training_examples: 4096}
  neural-adjoint:
    options: {training_examples: 4096}
  auto:
problems:
  wave-packet:
    methods:
      jpo:
        options: &wave-packet
          {iterations: 3000, learning_rate: 0.001, standardize: false, blocks: [16, 16, 16, 16, 16], hidden: [64, 32]}
      jpo-fallback: {options: *wave-packet}
      supervised: {options: *wave-packet}
      neural-adjoint:
        options: {iterations: 3000, learning_rate: 0.001, standardize: false}
  billiards:
    methods:
      jpo:
        options: &billiards-jpo
          {iterations: 2000, learning_rate: 0.0001, standardize: false, hidden: [128, 128, 128], frequencies: 4}
      jpo-fallback: {options: *billiards-jpo}
      supervised:
        options: &billiards
          {iterations: 2000, learning_rate: 0.001, standardize: false, hidden: [128, 128, 128], frequencies: 4}
      neural-adjoint: {options: *billiards}
  ks:
    methods:
      jpo:
        options: &ks
          {iterations: 1000, learning_rate: 0.001, standardize: false, blocks: [32, 32, 64, 64], hidden: [64, 64]}
      jpo-fallback: {options: *ks}
      supervised: {options: *ks}
      neural-adjoint:
        options: {iterations: 1000, learning_rate: 0.001, standardize: false}
  fluid:
    methods:
      jpo:
        options: &fluid
          {iterations: 1000, learning_rate: 0.001, standardize: false, blocks: [16, 32, 32, 32], hidden: [64, 64], inputs: [target]}
      jpo-fallback: {options: *fluid}
      supervised: {options: *fluid}
      neural-adjoint:
        options: {iterations: 1000, learning_rate: 0.001, standardize: false, hidden_inputs: false}
  robotic-arm:
    methods:
      jpo:
        options: &robotic-arm
          {iterations: 1000, learning_rate: 0.001, standardize: false, hidden: [128, 128, 128]}
      jpo-fallback: {options: *robotic-arm}
      supervised: {options: *robotic-arm}
      neural-adjoint: {options: *robotic-arm}
