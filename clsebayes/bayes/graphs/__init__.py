"""From a posterior in numbers to its log density as a PyTensor graph."""
