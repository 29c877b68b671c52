# A small but real sweep: the paper's networks, with fewer sizes, seeds and iterations.
sizes: [4, 16, 64]
seeds: 2
methods:
  bfgs:
  gd:
  jpo:
problems:
  wave-packet:
    methods: {jpo: {options: {iterations: 1000}}}
  billiards:
    sizes: [4, 16, 128]
  ks:
    methods: {jpo: {options: {iterations: 500}}}
