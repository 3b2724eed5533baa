"""Gradients through a solve: if F(x, p) = 0, a cotangent g of x gives F the cotangent -J^-H g."""
