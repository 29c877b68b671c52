# The paper gives no formula for its wave packet. Other shapes, on seeds that no reported result uses.
sizes: [32]
seeds: [100, 101, 102, 103]
problems:
  wave-packet:
  frequency-0.3: {name: wave-packet, options: {frequency: 0.3}}
  width-7: {name: wave-packet, options: {width: 7}}
methods:
  bfgs:
  jpo:
    options: &preset
      {iterations: 3000, learning_rate: 0.001, standardize: false, blocks: [16, 16, 16, 16, 16], hidden: [64, 32]}
  supervised: {options: *preset}
  neural-adjoint:
    options: {iterations: 3000, learning_rate: 0.001, standardize: false}
