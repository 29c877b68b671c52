"""From a sweep file and the flags to the cells that a result folder lacks."""
