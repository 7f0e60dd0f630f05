"""pympo's adapters against PEFT's, on a language model and on a classifier."""
