"""The paper's three generic architectures, sized from the shapes that they are given."""
