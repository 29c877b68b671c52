"""`make certify`, which docs/certifying.md describes."""
