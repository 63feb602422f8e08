"""Writing LLVM IR: single numbers, arrays of them, and loops. It knows nothing of JAX."""
