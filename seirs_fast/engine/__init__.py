"""From traced equations to numbers: code generation, plans, the C kernel and step control."""
