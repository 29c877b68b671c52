sizes: [16]
methods: [bfgs]
