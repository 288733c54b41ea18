"""Tables and figures that carry a finished fit into a paper."""
