"""Train a small character GPT with MPO layers, in seconds and offline, and let it write.

For real text, take out the sizes and `steps`, and name a file of your own as `data`.
"""

from math import log

import pympo

sizes = {"width": 32, "heads": 2, "layers": 1, "context": 32, "batch_size": 16}
result = pympo.train(chi=8, data="python-docs", steps=150, out="runs/example", resume=True, **sizes)

guessing = log(result.model.config.vocab_size)
print(f"Validation loss {result.score.loss:.2f}; guessing gives {guessing:.2f}.")
print(pympo.generate(result.model, "The ", 100, seed=0))
