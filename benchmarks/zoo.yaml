# auto and its rivals, each with its defaults, on problems from outside the paper.
plugins: [zoo.py]
problems: [tone, two-tones, peaks, decays, oscillator, rastrigin, beacons, robust-peak]
methods: [auto, bfgs, multistart-bfgs, levenberg-marquardt]
sizes: [64]
seeds: 1
