# Four hard problems, with all methods that suit them, at 2,000 simulator calls per example.
# Flags with no sweep file start from the options that each pairing has here.
sizes: [16, 256]
seeds: 3
budget: 2000
methods:
  bfgs:
  l-bfgs:
  gd:
  adam:
  levenberg-marquardt:
  gauss-newton:
  multistart-bfgs:
    options: {samples: 500, starts: 8}
  random-search:
  differential-evolution:  # on each problem, its generations leave a fifth of the budget to the refinement
    options: {population: 2}
  cma-es:
  jpo:
  supervised:
  mixture-density:
  auto:
  bfgs-restarts: {name: bfgs, refinement: restarts}
  supervised-restarts: {name: supervised, refinement: restarts}
  mixture-density-restarts: {name: mixture-density, refinement: restarts}
problems:
  thin-film:
    methods:
      differential-evolution: {options: {generations: 79}}
      jpo:
        options: &jpo
          {iterations: 1500, learning_rate: 0.001, initialization: zero-output, blocks: [], hidden: [256, 256]}
      supervised:
        options: &supervised
          {iterations: 4000, training_examples: 65536, training_share: 0.6, blocks: [], hidden: [256, 256, 256]}
  seismic:
    methods:
      differential-evolution: {options: {generations: 24}}
      jpo:
        options: {iterations: 1500, learning_rate: 0.001, initialization: zero-output}
      supervised:
        options: {iterations: 2000, training_examples: 32768, training_share: 0.6}
  lorenz96:
    methods:
      differential-evolution: {options: {generations: 19}}
      jpo: {options: *jpo}
      supervised: {options: *supervised}
  # Its loss has few minima and the lowest is not the goal. So there is no global search, and no refinement of networks.
  ivim:
    sizes: [256, 2048]
    options: {confine: true}
    methods:
      multistart-bfgs: {skip: true}
      random-search: {skip: true}
      differential-evolution: {skip: true}
      cma-es: {skip: true}
      adam: {options: {refine: false}}
      jpo: {options: {iterations: 500, learning_rate: 0.001, initialization: zero-output, refine: false}}
      supervised: {options: {iterations: 4000, training_examples: 65536, refine: false}}
      mixture-density: {options: {iterations: 2000, samples: 1, components: 1, refine: false}}
      bfgs-restarts: {skip: true}
      supervised-restarts: {skip: true}
      mixture-density-restarts: {skip: true}
