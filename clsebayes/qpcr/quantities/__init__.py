"""From fitted curves to starting quantities, copy numbers and ratios, with their intervals."""
