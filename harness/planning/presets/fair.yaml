# Every method at one cost: 500 simulator calls per example, refinement and training data included.
# The networks are the paper's. multistart-bfgs is sized to use the budget, and the other searches size themselves.
# supervised and neural-adjoint get 32 training pairs per example, not the one of `paper`.
sizes: [128]
seeds: 3
budget: 500
methods:
  bfgs:
  l-bfgs:
  gd:
  adam:
  levenberg-marquardt:
  gauss-newton:
  multistart-bfgs:
    options: {samples: 250, starts: 8}
  random-search:
  differential-evolution:
  cma-es:
  jpo:
  jpo-fallback:
  supervised:
    options: {training_examples: 4096}
  neural-adjoint:
    options: {training_examples: 4096}
  mixture-density:
  auto:
problems: [wave-packet, billiards, ks, fluid, robotic-arm]
