"""The solver's traced program as one LLVM function, with a trajectory in each SIMD lane.

`schedule` puts the solver in a loop that feeds the lanes. `graph` flattens that program, and
`emitter` turns each operation into instructions. `launch` hands the machine code to XLA.
"""
