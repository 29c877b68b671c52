# Eight or more settings of each learning rival, on two problems of the preset `realistic` and a seed that it leaves out.
sizes: [256]
seeds: [100]
budget: 2000
refinement: restarts
problems:
  thin-film:
    options: {noise: 0.005, confine: true}
    methods:
      flow-best-spline: {skip: true}
  lorenz96:
    options: {noise: 0.3, confine: true}
    methods:  # splines are slow, so only their best setting on thin-film is tried here
      flow-spline: {skip: true}
methods:
  bfgs:
  supervised:
    options: {blocks: [], hidden: [256, 256, 256]}
    grid: {training_examples: [32768, 131072], iterations: [4000, 12000], learning_rate: [0.001, 0.003]}
  supervised-convolutional:
    name: supervised
    options: {training_examples: 131072, iterations: 4000}
  mixture-density:
    grid: {training_examples: [65536, 196608], iterations: [4000, 12000], samples: [16, 200]}
  flow:
    options: {iterations: 6000}
    grid: {transform: [affine], training_examples: [65536, 196608], samples: [16, 200]}
  flow-spline:
    name: flow
    options: {iterations: 6000}
    grid: {transform: [spline], training_examples: [65536, 196608], samples: [16, 200]}
  flow-best-spline:
    name: flow
    options: {iterations: 6000, transform: spline, training_examples: 65536, samples: 200}
  jpo:
    options: {initialization: zero-output, blocks: [], hidden: [256, 256]}
    grid: {iterations: [200, 800], learning_rate: [0.001, 0.003], reduction: [clip, vote]}
  jpo-pretrained:
    name: jpo
    options: {blocks: [], hidden: [256, 256, 256], training_examples: 131072}
    grid: {pretrain: [4000, 12000], iterations: [50, 300], learning_rate: [0.0001, 0.001]}
