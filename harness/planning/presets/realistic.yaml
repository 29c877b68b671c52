# Five problems with noise, at truly equal cost: restarts spend what a method leaves of its 2,000 calls per example.
sizes: [256]
seeds: 3
budget: 2000
refinement: restarts
methods:
  bfgs:
  adam:
  cma-es:
  differential-evolution:  # its generations take four fifths of the budget
    options: {population: 2}
  multistart-gauss-newton:
  supervised:  # the networks have the best settings of benchmarks/tuning/rivals.yaml
    options:
      {training_examples: 131072, training_share: 0.3, iterations: 4000, learning_rate: 0.003,
       blocks: [], hidden: [256, 256, 256]}
  mixture-density:
    options: {training_examples: 65536, training_share: 0.3, iterations: 4000, samples: 200}
  flow:
    options: {training_examples: 65536, training_share: 0.3, iterations: 6000, samples: 16}
  jpo:
    options:
      {iterations: 200, learning_rate: 0.003, reduction: vote, initialization: zero-output, blocks: [], hidden: [256, 256]}
  jpo-pretrained:
    name: jpo
    options:
      {pretrain: 12000, training_examples: 131072, iterations: 50, learning_rate: 0.001, initialization: pytorch,
       blocks: [], hidden: [256, 256, 256]}
  auto:
problems:
  thin-film:
    options: {noise: 0.005, confine: true}
  seismic:
    options: {noise: 0.002, confine: true}
    methods:  # its long traces suit convolutions, as in `hard`
      supervised: {options: &convolutions {blocks: null, hidden: null}}
      jpo: {options: *convolutions}
      jpo-pretrained: {options: *convolutions}
  lorenz96:
    options: {noise: 0.3, confine: true}
  orbits:
    options: {confine: true}
    methods:
      differential-evolution: {options: {generations: 65}}
  reflectivity:
    options: {confine: true}
    methods:
      differential-evolution: {options: {generations: 79}}
