"""From a tape to numbers: plans, the C kernel and the control of errors."""
