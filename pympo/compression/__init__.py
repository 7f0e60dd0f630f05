"""Compressing the weights of any trained model: calibrate, propose, allocate, build.

1. `calibration` runs the data through the model, and gathers each layer's Kronecker-factored Fisher
   information (`fisher`). Both factors get a ridge that grows as the data get fewer. Each group of
   weights whose statistics fit in the device's memory takes one pass over the data.
2. `tables` cuts a table of over 4,096 rows into bands of rows that matter alike. A band or a whole
   weight is a block, and gets a format of its own.
3. Every method in `methods` proposes candidates for every block, each with a cost in parameters or
   bytes and a predicted increase of the loss. The cores of an MPO and the nodes of a network are
   rounded by `cores` instead, and each of them is an item of the knapsack.
4. `allocation` solves a knapsack over the candidates, and knows no format.
5. `allocator` builds the chosen ones. A layer's bias takes the mean of its error.

`chi` and `tol` allocate nothing, and take the shorter way through `uniform`. Healing is training,
and is in `pympo.training.distillation`.
"""
