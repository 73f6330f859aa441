"""FlowMG's forms for matrices with blocks or zeros on the diagonal. docs/methods/flowmg-systems.md has the methods."""
