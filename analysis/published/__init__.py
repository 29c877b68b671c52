"""The figures that the paper published, as data, and ours beside them."""

CREDIT = (
    "Philipp Holl and Nils Thuerey, The Unreasonable Effectiveness of Solving Inverse Problems with Neural Networks"
)
