"""From a jaxpr to a graph of scalar operations, folded, merged and hoisted out of loops."""
