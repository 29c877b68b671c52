plugins: [mine.py]
sizes: [4]
seeds: 1
methods:
  bfgs:
  jpo: {options: {iterations: 5}}
  mine:
  flaky:
problems: [billiards, wave-packet, decay]
