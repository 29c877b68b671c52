# 248 measured X-ray curves, with narrow and with wide ranges, and the methods of `realistic`. You fetch the data.
sizes: [248]
seeds: 3
budget: 2000
refinement: restarts
methods:
  bfgs:
  adam:
  cma-es:
  differential-evolution:  # its generations take four fifths of the budget
    options: {population: 2, generations: 79}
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
  xrr-narrow: {name: xrr-films, options: {ranges: narrow}}
  xrr-wide: {name: xrr-films, options: {ranges: wide}}
