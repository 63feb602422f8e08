"""The experiments of Constantinescu's paper, through the public interface."""
