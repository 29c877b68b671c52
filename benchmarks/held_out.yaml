# auto and two plain searches on problems that are held out from its design. Each problem has hard bounds.
plugins: [held_out.py]
problems: [nuclear-spins, interferogram, chain-torsions, grid-cell]
methods: [bfgs, multistart-gauss-newton, auto]
sizes: [256]
seeds: 3
budget: 2000
refinement: restarts
