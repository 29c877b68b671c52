# The paper's five methods on second readings of its fluid and its Kuramoto-Sivashinsky system.
# The networks are those of `paper`. docs/reproduction.md gives the grounds for each reading.
methods: [bfgs, gd, jpo, supervised, neural-adjoint]
problems:
  fluid-strong:
    name: fluid
    options: {smoothing: 5, blast_width: 8, blast_height: 20}
    sizes: [4, 16, 64]
    seeds: 4
  ks-wide:
    name: ks
    options: {wavenumbers: cycles, forcing_at: centres, noise_filter: inverse-square}
    sizes: [4, 32, 256]
    seeds: 5
