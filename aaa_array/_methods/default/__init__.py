"""The default method on a nonlinear problem: its stages, and the schedule that picks among them."""
