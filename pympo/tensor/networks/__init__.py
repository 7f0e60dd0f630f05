"""General tensor networks on plain tensors: one network gives a whole stack of matrices.

A stack is W (blocks, roles, rows, columns). Each entry is the product of the nodes, summed over the
bonds. An open index may be on several nodes, which then multiply entry by entry along it.
"""
