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
problems: [wave-packet, billiards, ks, fluid, robotic-arm]
