"""Compressing the weights of any trained model: calibrate, allocate, fit.

1. Calibrate (`calibration`, `harm`). In C, the covariance of a layer's inputs, each position counts
   by the norm of its gradient. C and G get a ridge that grows as the data get fewer; `chi` needs C
   alone. Windows cover every learned position, and otherwise up to 2,048. A model's own text is
   passages of 256 tokens, end to end. Each group of weights whose statistics fit in about 1.5 GB
   takes one pass over the data.
2. Cut tables (`tables`). The rows of a table of over 4,096 are sorted by their mean predicted
   probability, or by their gradients if there is no head, mixed evenly with a prior that falls with
   the id. They form up to eight bands.
3. Allocate (`spending`, `budget`). The first round offers low rank. MPOs are then fitted near the
   size that a weight got, but only where their singular values give them a chance, and a second
   round chooses among all.
4. Fit (`fitting`, `sharpening`). ALS lowers tr(E C Eᵀ) one core at a time, and a step costs
   out · in² multiplications. A layer gets up to 20 sweeps, or as many as fit in 4 · 10¹²
   multiplications, and at least one. A bias takes the mean of the error, and a head's rows are
   stretched to win back the confidence that truncation took.

Healing is training, and `pympo.training.distillation` sets its rate and momentum.
"""
